"""Channels of one file that have clocks of their own are aligned by time, and not by row."""

import itertools

import nptdms
import numpy as np
import pandas as pd
import pytest
import scipy.io

from plant_models.errors import InputError
from tests.orchestrator.plants.recordings.replaying import (
    NAMES,
    assert_reads_as,
    clean_table,
    replay,
    saved,
)

TABLE = clean_table(60)
START = np.datetime64("2024-03-01T10:00:00.250000")
CLOCKS = {
    "gates start later": (slice(0, 60), slice(13, 60), 1),
    "gates start earlier": (slice(7, 60), slice(0, 60), 1),
    "as many rows, shifted": (slice(0, 50), slice(10, 60), 1),
    "gates end early": (slice(0, 60), slice(0, 45), 1),
    "faster gates": (slice(0, 60), slice(0, 60), 4),
    "faster gates start later": (slice(0, 55), slice(9, 60), 3),
}


def channels_of(kind):
    """Each channel's name, times and values, and the rows for which all are there."""
    analog, digital, faster = CLOCKS[kind]
    times = TABLE[digital, 0]
    fine = times[0] + np.arange((len(times) - 1) * faster + 1) * 1e-4 / faster
    rows = np.rint(fine * 1e4).astype(int) - 1
    channels = [(NAMES[k], TABLE[analog, 0], TABLE[analog, k]) for k in (1, 2)]
    channels += [(NAMES[k], fine, TABLE[rows, k]) for k in (3, 4)]
    return channels, TABLE[max(analog.start, digital.start) : min(analog.stop, digital.stop)]


def step_of(times):
    return round((times[-1] - times[0]) / (len(times) - 1), 15)


def text_of(columns, separator):
    cells = ([f"{value:.12g}" for value in column] for column in columns)
    return "".join(
        separator.join(row) + "\n" for row in itertools.zip_longest(*cells, fillvalue="")
    )


def write_tdms(path, channels, clock, groups="AADD", segments=1):
    with nptdms.TdmsWriter(path) as writer:
        for part in range(segments):
            writer.write_segment(
                [
                    nptdms.ChannelObject(
                        group, name, np.array_split(values, segments)[part], clock(times)
                    )
                    for group, (name, times, values) in zip(groups, channels, strict=True)
                ]
            )


def by_offset(times):
    return {"wf_increment": step_of(times), "wf_start_offset": times[0], "wf_start_time": START}


def by_date(times):
    date = START + np.timedelta64(round(times[0] * 1e6), "us")
    return {"wf_increment": step_of(times), "wf_start_offset": 0.0, "wf_start_time": date}


def write_tdms_time_channels(path, channels):
    timed = [("Time", None, channels[0][1]), *channels[:2], ("Time", None, channels[2][1])]
    write_tdms(path, [*timed, *channels[2:]], lambda _: {}, "AAADDD")


def write_lvm(path, channels, x_columns, by_time_of_day=False):
    def keyed(key, cell):
        between = "\t\t" if x_columns == "Multi" else "\t"
        return f"{key}\t" + between.join(cell(times) for _, times, _ in channels) + "\n"

    def start_s(times):
        return 1e-4 if by_time_of_day else times[0]

    text = f"LabVIEW Measurement\t\nSeparator\tTab\nX_Columns\t{x_columns}\n***End_of_Header***\n\n"
    text += "Channels\t4\n" + keyed("Samples", lambda times: str(len(times)))
    text += keyed("Date", lambda _: "2024/03/01")
    text += keyed("Time", lambda times: f"10:00:{7 + times[0] - start_s(times):012.9f}")
    text += keyed("X0", lambda times: f"{start_s(times):.10E}")
    text += keyed("Delta_X", lambda times: f"{step_of(times):.10E}") + "***End_of_Header***\n"
    names, columns = [], []
    for name, times, values in channels:
        if x_columns == "Multi" or not names:
            names.append("X_Value")
            columns.append([] if x_columns == "No" else times - times[0] + start_s(times))
        names.append(name)
        columns.append(values)
    path.write_text(text + "\t".join([*names, "Comment"]) + "\n" + text_of(columns, "\t"))


def write_csv(path, channels, titles, factor=1):
    """A time column stands before each channel that has a title for one."""
    names, columns = [], []
    for title, (name, times, values) in zip(titles, channels, strict=True):
        names += [title] * bool(title) + [name]
        columns += [times * (factor if "ms" in title else 1)] * bool(title) + [values]
    path.write_text(",".join(names) + "\n" + text_of(columns, ","))


def write_parquet(path, channels):
    write_csv(path, channels, ["time", "", "time_gates", ""])
    pd.read_csv(path).to_parquet(path)


def write_mat(path, channels):
    variables = {name: values for name, _, values in channels}
    scipy.io.savemat(path, variables | {"t": channels[0][1], "t_gates": channels[2][1]})


def write_mdf(path, channels):
    from asammdf import MDF, Signal

    with MDF(version="4.10") as file:
        for pair in (channels[:2], channels[2:]):
            file.append([Signal(values, times, name=name) for name, times, values in pair])
        file.save(path)


WRITERS = {
    "offsets.tdms": lambda path, each: write_tdms(path, each, by_offset),
    "dates.tdms": lambda path, each: write_tdms(path, each, by_date, segments=3),
    "one group.tdms": lambda path, each: write_tdms(path, each, by_date, "AAAA"),
    "time channels.tdms": write_tdms_time_channels,
    "no times.lvm": lambda path, each: write_lvm(path, each, "No"),
    "one time.lvm": lambda path, each: write_lvm(path, each, "One"),
    "own times.lvm": lambda path, each: write_lvm(path, each, "Multi"),
    "times of day.lvm": lambda path, each: write_lvm(path, each, "No", by_time_of_day=True),
    "own times of day.lvm": lambda path, each: write_lvm(path, each, "Multi", by_time_of_day=True),
    "repeated.csv": lambda path, each: write_csv(path, each, ["Time"] * 4),
    "numbered.csv": lambda path, each: write_csv(path, each, ["t1", "", "t2", ""]),
    "pandas.csv": lambda path, each: write_csv(path, each, ["Time", "", "Time.1", ""]),
    "two units.csv": lambda path, each: write_csv(path, each, ["t (s)", "", "t (ms)", ""], 1e3),
    "x values.csv": lambda path, each: write_csv(path, each, ["X1", "X2", "X3", "X4"]),
    "two times.parquet": write_parquet,
    "two times.mat": write_mat,
    "two groups.mf4": write_mdf,
}


@pytest.mark.parametrize("kind", CLOCKS)
@pytest.mark.parametrize("name", WRITERS)
def test_channels_are_aligned_by_time(tmp_path, name, kind):
    channels, expected = channels_of(kind)
    WRITERS[name](tmp_path / name, channels)
    table, rest = np.split(replay(tmp_path / name).table, [len(expected)])
    first = int(any(word in name for word in ("dates", "one group", "of day")))  # they start at 0
    np.testing.assert_allclose(table[:, first:], expected[:, first:], rtol=1e-12)
    assert np.isnan(rest[:, 3:]).all()  # on one clock, gates that end early are lost values


def test_a_current_between_the_voltage_s_instants_is_interpolated(tmp_path):
    channels, _ = channels_of("gates end early")
    times = TABLE[:, 0] - 2.5e-5
    channels[1] = (NAMES[2], times, 1e4 * times)
    write_tdms(tmp_path / "multiplexed.tdms", channels, by_offset)
    replayed = replay(tmp_path / "multiplexed.tdms")
    np.testing.assert_allclose(replayed.table[:, 2], 1e4 * replayed.table[:, 0])


def test_pair_by_row_overrides_clocks_that_are_wrong(tmp_path):
    channels = [(NAMES[k], TABLE[:, 0] + 5 * (k > 2), TABLE[:, k]) for k in range(1, 5)]
    write_tdms(path := tmp_path / "late.tdms", channels, by_offset)
    with pytest.raises(InputError, match=r"no time in common.*recording\.pair_by_row"):
        replay(path)
    assert_reads_as(replay(path, recording={"pair_by_row": True}), TABLE)


def test_gates_slower_than_the_samples_are_refused(tmp_path):
    channels = [(NAMES[k], *TABLE[:: 1 + (k > 2), [0, k]].T) for k in range(1, 5)]
    write_lvm(path := tmp_path / "slow.lvm", channels, "No")
    with pytest.raises(InputError, match="has a rate of 5000 Hz, but sample_hz is 10000"):
        replay(path)


def test_an_lvm_segment_must_start_where_the_last_one_ended(tmp_path):
    def segments(*parts):
        texts = []
        for rows in parts:
            channels = [(NAMES[k], *rows[:, [0, k]].T) for k in range(1, 5)]
            write_lvm(tmp_path / "part.lvm", channels, "No")
            head, end, own = (tmp_path / "part.lvm").read_text().partition("***End_of_Header***")
            texts.append(own)
        return saved(tmp_path, head + end + "".join(texts), "segments.lvm")

    assert_reads_as(replay(segments(TABLE[:20], TABLE[20:45], TABLE[45:])), TABLE)
    with pytest.raises(InputError, match=r"from 0\.0031 s, but the one before .* up to 0\.0021 s"):
        replay(segments(TABLE[:20], TABLE[30:]))
    with pytest.raises(InputError, match=r"has a step of 0\.0002 s"):
        replay(segments(TABLE[:20], TABLE[20::2]))
