"""The outputs of PSCAD, Modelica tools and SPICE. Those of ngspice are its own."""

import subprocess

import numpy as np
import pytest
import scipy.io

from orchestrator.plants.recordings.describe import describe_recording
from plant_models.errors import InputError
from tests.needs import need_program
from tests.orchestrator.plants.recordings.replaying import (
    NAMES,
    assert_reads_as,
    clean_table,
    replay,
    saved,
)

LABELS = ["Varm", "Iarm", "G1", "G2"]
BY_LABEL = dict(zip(NAMES[1:], LABELS, strict=True))


def write_pscad(folder, spare=8, title=" Run 1 of 3, 50 Hz", units=("kV", "kA")):
    """The wanted channels come after `spare` others, so they may be in two files."""
    table = clean_table() * [1, 1e-3, 1e-3, 1, 1]
    channels = [(f"x{k}", "pu", table[:, 1] * k) for k in range(spare)]
    channels += zip(LABELS, [*units, "", ""], table[:, 1:].T, strict=True)
    inf = "".join(
        f'PGB({k})    Output  Desc="{name}"  Group="Main"  Max=2.0  Min=-2.0  Units="{unit}"\r\n'
        for k, (name, unit, _) in enumerate(channels, 1)
    )
    for number, first in enumerate(range(0, len(channels), 10), 1):
        rows = np.column_stack([table[:, 0], *(each[2] for each in channels[first : first + 10])])
        np.savetxt(
            folder / f"mmc_r1_{number:02}.out", rows, "%22.13E", "", header=title, comments=""
        )
    return saved(folder, inf, "mmc_r1.inf")


@pytest.mark.parametrize("title", [" Run 1 of 3, 50 Hz", " ", ""])
@pytest.mark.parametrize("named", ["mmc_r1.inf", "mmc_r1_01.out", "mmc_r1_02.out"])
def test_pscad_s_names_and_units_are_in_its_inf(tmp_path, named, title):
    write_pscad(tmp_path, title=title)
    replayed = replay(tmp_path / named, channels=BY_LABEL)
    assert_reads_as(replayed)
    assert "Varm is multiplied by 1000, from kV" in replayed.factors


def test_all_of_pscad_s_files_may_be_named(tmp_path):
    write_pscad(tmp_path)
    assert_reads_as(replay(sorted(tmp_path.glob("*.out")), channels=BY_LABEL))


def test_a_position_in_a_later_pscad_file_counts_from_that_file(tmp_path):
    write_pscad(tmp_path, spare=10)
    channels = {name: k for k, name in enumerate(NAMES[1:], 2)}
    assert_reads_as(replay(tmp_path / "mmc_r1_02.out", channels=channels))


def test_what_pscad_leaves_open_is_said(tmp_path):
    path = write_pscad(tmp_path, title=" ", units=("", ""))
    assert "though PSCAD output is usually in kV and kA" in replay(path, channels=BY_LABEL).warnings
    (tmp_path / "mmc_r1_02.out").unlink()
    with pytest.raises(InputError, match=r"mmc_r1_02\.out is missing, and with it G1, G2"):
        replay(path, channels=BY_LABEL)
    path.unlink()
    assert "put its .inf beside it" in describe_recording(tmp_path / "mmc_r1_01.out")


def write_modelica(path, transposed=True, dtype="f8", version="4", constant_gate=False):
    """The current is an alias of its negative, and the last time is written twice."""
    table = clean_table()[[*range(40), 39]]
    data = np.column_stack([table[:, 0], table[:, 4], table[:, 1] / 1e3, -table[:, 2], table[:, 3]])
    variables = [
        ("time", "Simulation time [s]", 0, 1),
        ("C", "Capacitance [F]", 1, 2),
        ("leg.v_arm_upper", "Voltage [kV|V]", 2, 3),
        ("leg.n.i", "Current [A]", 2, 4),
        ("leg.i_arm_upper", "Current of arm [1] [A]", 2, -4),
        ("leg.gate_upper[1]", "[:#(type=Boolean)]", 2, 5),
        ("leg.gate_upper[2]", "", *((1, 3) if constant_gate else (2, 2))),
    ]

    def text(rows, turned=transposed):
        letters = np.array([list(row.ljust(max(map(len, rows)))) for row in rows])
        return np.array(["".join(row) for row in (letters.T if turned else letters)])

    names, notes, *places = zip(*variables, strict=True)
    matrices = {
        "dataInfo": np.column_stack([*places, [0] * 7, [-1] * 7]).astype("i4"),
        "data_1": np.array([[1e-4, 0.006, 1], [4e-3, 0.006, 1]], dtype),
        "data_2": data.astype(dtype),
    }
    kind = ["Atrajectory", "1.1", "", "binTrans" if transposed else "binNormal"]
    texts = {"Aclass": text(kind, False), "name": text(names), "description": text(notes)}
    matrices = {key: each.T if transposed else each for key, each in matrices.items()}
    scipy.io.savemat(path, texts | matrices, format=version)
    return path


@pytest.mark.parametrize("version", ["4", "5"])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("transposed", [True, False])
def test_a_modelica_result(tmp_path, transposed, dtype, version):
    path = write_modelica(tmp_path / "dsres.mat", transposed, dtype, version)
    assert_reads_as(replay(path), rtol=1e-7)
    assert "not read: C (constant)" in describe_recording(path)


def test_a_modelica_constant_that_is_needed_is_named(tmp_path):
    with pytest.raises(InputError, match=r"not read: .*leg\.gate_upper\[2\] \(constant\)"):
        replay(write_modelica(tmp_path / "dsres.mat", constant_gate=True))


NETLIST = """an arm of two ideal modules
Vg1 g1 0 PULSE(0 1 130u 1n 1n 300u 500u)
Vg2 g2 0 PULSE(0 1 40u 1n 1n 420u 700u)
Barm uv 0 V=1000*V(g1)+1200*V(g2)
Rarm uv pa 100
Vpa pa 0 0
.control
set filetype={filetype}
{before}
tran 10u 4m
{after}
.endc
.end
"""
SPICE_NAMES = dict(zip(NAMES[1:], ["V(uv)", "I(Vpa)", "V(g1)", "V(g2)"], strict=True))
SPICE_GATES = {name: {"source": SPICE_NAMES[name], "threshold": 0.5} for name in NAMES[3:]}


@pytest.mark.parametrize("filetype", ["ascii", "binary"])
@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("", "write out.raw"),
        ("set appendwrite\nop\nwrite out.raw\nac dec 3 1 1k\nwrite out.raw", "write out.raw"),
        ("set wr_singlescale\nset wr_vecnames", "wrdata out.raw v(uv) i(vpa) v(g1) v(g2)"),
        ("set wr_vecnames", "wrdata out.raw v(uv) i(vpa) v(g1) v(g2)"),
    ],
    ids=["alone", "after other analyses", "table", "table with a time for each"],
)
def test_ngspice_s_own_output(tmp_path, filetype, before, after):
    saved(tmp_path, NETLIST.format(filetype=filetype, before=before, after=after), "arm.cir")
    subprocess.run([need_program("ngspice"), "-b", "arm.cir"], cwd=tmp_path, capture_output=True)
    table = replay(tmp_path / "out.raw", channels=SPICE_NAMES | SPICE_GATES).table
    us = np.arange(41) * 100
    gates = np.column_stack(
        [(us > 130) & ((us - 130) % 500 < 300), (us > 40) & ((us - 40) % 700 < 420)]
    )
    volts = gates @ [1000, 1200]
    np.testing.assert_allclose(
        table, np.column_stack([us / 1e6, volts, volts / 100, gates]), atol=1e-6
    )


def ltspice(flags, precision, plot="Transient Analysis", axis="time"):
    table = clean_table()
    header = f"Title: arm\nPlotname: {plot}\nFlags: {flags}\nNo. Variables: 5\nNo. Points: 40\n"
    header += f"Offset: 1.0e-04\nCommand: LTspice XVII\nVariables:\n\t0\t{axis}\t{axis}\n"
    for k, name in enumerate(SPICE_NAMES.values(), 1):
        header += f"\t{k}\t{name}\t{'voltage' if name[0] == 'V' else 'device_current'}\n"
    times, others = (table[:, 0] - 1e-4) * (-1) ** np.arange(40), table[:, 1:].astype(precision)
    if "fastaccess" in flags:
        body = times.tobytes() + others.T.tobytes()
    else:
        body = b"".join(t.tobytes() + row.tobytes() for t, row in zip(times, others, strict=True))
    return f"{header}Binary:\n".encode("utf-16-le") + body


@pytest.mark.parametrize(
    ("flags", "precision"),
    [("real forward", "f4"), ("real double", "f8"), ("real", "f8"), ("real fastaccess", "f4")],
)
def test_ltspice_s_binary_layouts(tmp_path, flags, precision):
    assert_reads_as(
        replay(saved(tmp_path, ltspice(flags, precision), "a.raw"), channels=SPICE_NAMES)
    )


def test_a_spice_file_that_is_cut_off_or_is_no_single_transient(tmp_path):
    cut = replay(saved(tmp_path, ltspice("real", "f4")[:-30], "a.raw"), channels=SPICE_NAMES)
    assert_reads_as(cut, clean_table(38))
    assert "cut off after 38 of its 40 points" in cut.warnings
    with pytest.raises(InputError, match=r"several runs of a \.step"):
        replay(saved(tmp_path, ltspice("real stepped", "f4"), "a.raw"))
    with pytest.raises(InputError, match="no transient analysis: AC Analysis"):
        replay(saved(tmp_path, ltspice("complex", "f8", "AC Analysis", "frequency"), "a.raw"))
