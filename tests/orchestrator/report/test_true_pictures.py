"""What a report draws is compared with the samples of its run."""

import itertools
import re

import numpy as np
import pytest
from matplotlib.path import Path

from orchestrator import load_scenario, open_run, run
from orchestrator.report.building import write_report
from orchestrator.report.converter_tables import nameplate_table
from orchestrator.report.document import Chart, Table
from orchestrator.report.notebook import plot_run, run_html
from orchestrator.report.run_document import run_document
from orchestrator.report.window import Window
from plant_models.errors import InputError
from tests.browser import opened_report
from tests.processes import assert_refused, mmc_hil

pytestmark = pytest.mark.slow

LEAK = {"time_s": 0.8, "arm": "upper", "module": 3, "leakage_ohm": 100.0}
LONG = {"duration_s": 3.0, "events": [LEAK, {"time_s": 2.0, "index": 0.7}]}
LONG |= {"protection.imbalance_pct": 90.0, "protection.over_voltage_pct": 200.0}
TRACES = """(key) => document.getElementById(key).data.map(
    (t) => ({name: t.name, meta: t.meta, x: [...t.x], y: [...t.y]}))"""
CURRENT_ON_SCREEN = """(time_s) => {
    const {xaxis, yaxis} = i_arm._fullLayout;
    for (const line of i_arm.querySelectorAll('.scatterlayer .trace:nth-child(2) .js-line')) {
        let at = 0;
        for (let step = line.getTotalLength() / 2; step > 0.1; step /= 2)
            if (line.getPointAtLength(at + step).x < xaxis.d2p(time_s)) at += step;
        const point = line.getPointAtLength(at);
        if (Math.abs(point.x - xaxis.d2p(time_s)) < 0.5) return yaxis.p2d(point.y);
    }
}"""
BOXES = "(found) => found.map((each) => each.getBoundingClientRect())"


def recorded(folder, overrides):
    return run(load_scenario("realistic", overrides), in_process=True, report=False, out=folder)


@pytest.fixture(scope="module")
def long_run(tmp_path_factory):
    return recorded(tmp_path_factory.mktemp("long"), LONG)


def sections(folder, *window):
    found = run_document(Window(folder, *window)).sections
    return {each.key if isinstance(each, Chart) else each.title: each for each in found}


def assert_true_to(series, times, values):
    """Each sample is either on the line, or in a band that is no wider than its stretch's."""
    drawn = np.isfinite(series.y)
    rows = np.searchsorted(times, series.x[drawn] - 1e-7)
    np.testing.assert_allclose(series.y[drawn], values[rows], rtol=1e-6)
    left = np.ones(len(times), bool)
    left[rows] = False
    if series.extremes:
        pieces = np.searchsorted(series.extremes.x[:, 0], times[left]) - 1
        assert (times[left] < series.extremes.x[pieces, 1]).all()
        assert (series.extremes.low[pieces] <= values[left].astype("f4")).all()
        assert (series.extremes.high[pieces] >= values[left].astype("f4")).all()
    else:
        assert not left.any()
    return series.x[drawn]


def apart(boxes):
    def meet(one, other, start, end):
        return min(one[end], other[end]) - max(one[start], other[start]) > 1

    pairs = itertools.combinations(boxes, 2)
    return not any(meet(*two, "left", "right") and meet(*two, "top", "bottom") for two in pairs)


async def test_a_zoomed_page_shows_samples_or_a_band_and_nothing_else(long_run):
    block = long_run.read()
    times, true_v = long_run.times(block), block.estimates["edge-aware"].voltage_v[:, 0, 2]
    alarm_s = long_run.summary["alarms"][0]["time_s"]
    async with opened_report(write_report([long_run])[0]) as page:
        labels = page.locator("#voltages .annotation-text")
        assert set(await labels.all_text_contents()) == {
            *("upper 3: leakage_ohm = 100", "upper 3: leakage alarm", "index = 0.7")
        }
        assert apart(await labels.evaluate_all(BOXES))
        assert await page.locator("section:has(#voltages) .band-note").is_visible()

        band, line = [t for t in await page.evaluate(TRACES, "voltages") if t["name"] == "module 3"]
        x, y = np.array(line["x"]), np.array(line["y"])
        np.testing.assert_allclose(
            y[np.isfinite(y)], np.interp(x, times, true_v)[np.isfinite(y)], atol=1e-3
        )
        assert np.diff(x)[np.isfinite(np.diff(y))].max() < 1.01e-4  # no stroke skips a sample
        for near_s in (0.8, alarm_s, 2.0, 2.97):
            assert (abs(x[np.isfinite(y)] - near_s) < 0.02).sum() >= 399
        outline = np.array([band["x"], band["y"]], float).T
        parts = [
            Path(part[np.isfinite(part[:, 0])])
            for part in np.split(outline, np.flatnonzero(np.isnan(outline[:, 0])))[:-1]
        ]
        between = (times > 1.15) & (times < 1.35)
        assert not np.isfinite(y[(x > 1.15) & (x < 1.35)]).any()
        points = np.column_stack([times, true_v])[between]
        for nudge_v, share in ((0, 0.98), (200, 0)):  # the extremes lie on the outline itself
            inside = np.any([part.contains_points(points + [0, nudge_v]) for part in parts], axis=0)  # noqa: RUF005
            assert inside.mean() == pytest.approx(share, abs=0.02)

        for button in ("leakage alarm", "everything"):
            await page.click(f"nav button:has-text('{button}')")
            await page.wait_for_selector("body[data-zoomed]")
            ticks = await page.locator("#error .ytick text").evaluate_all(BOXES)
            assert len(ticks) >= 2
            assert apart(ticks)
            if button == "leakage alarm":
                assert not await page.locator("section:has(#voltages) .band-note").is_visible()
                drawn_a = await page.evaluate(CURRENT_ON_SCREEN, alarm_s)
                assert drawn_a == pytest.approx(np.interp(alarm_s, times, block.i_arm[:, 0]), abs=5)


def test_three_standard_deviations_are_drawn_where_samples_are_left_out(long_run):
    block, (estimate, _) = long_run.read(), sections(long_run)["module"].views["upper 3"]
    times, std_v = long_run.times(block), block.estimates["edge-aware"].std_v[:, 0, 2]
    extremes = estimate.extremes
    widest_v = [std_v[(times > start_s) & (times < stop_s)].max() for start_s, stop_s in extremes.x]
    assert (extremes.band >= 3 * np.array(widest_v)).all()
    assert np.median(extremes.band / widest_v) == pytest.approx(3)


def test_a_chosen_window_has_every_sample(long_run):
    block, drawn = long_run.read(), sections(long_run, 1.4, 1.6)
    times = long_run.times(block)[13_999:16_000]
    true = drawn["voltages"].views["lower arm"][-1]
    assert assert_true_to(true, times, block.v_cap[13_999:16_000, 1, 7]).tolist() == times.tolist()
    assert drawn["voltages"].marks == []
    assert "From 1.4001 s to 1.6 s" in drawn["Harmonics"].note


def test_the_command_saves_a_windows_figures_for_a_column(long_run, tmp_path):
    page = tmp_path / "window.html"
    done = mmc_hil(
        "report", long_run.path, "--from", 0.78, "--to", 0.84, "--figures", "pdf", "--out", page
    )
    assert done.returncode == 0, done.stderr
    assert "show 0.78 s to 0.84 s" in page.read_text("utf-8")
    pdf = (tmp_path / "window-figures" / "voltages-upper-arm.pdf").read_bytes()
    assert re.search(rb"/MediaBox \[ 0 0 252 ", pdf)  # 3.5 inches
    assert b"/FontFile2" in pdf
    assert b"/Type3" not in pdf
    assert_refused(mmc_hil("report", long_run.path, "--from", 7), 2, "from 0.0001 to 3 s")


@pytest.mark.parametrize(
    "window", [(2, 1), (1, 1), (float("nan"), 1), (None, -1), (1.00001, 1.00002)]
)
def test_a_window_with_nothing_in_it_is_refused(long_run, window):
    with pytest.raises(InputError, match=r"begin before|fewer than two"):
        Window(long_run, *window)


def test_a_run_that_kept_only_its_end_is_drawn_whole(long_run, tmp_path):
    """The same run with all its samples shows what the bands must hold."""
    thinned = recorded(tmp_path, LONG | {"storage.keep_s": 0.3})
    assert sum(map(len, thinned.kept)) < 0.8 * thinned.samples
    block, document = long_run.read(), run_document(Window(thinned))
    assert "storage.keep_s" in document.scope
    drawn, times = sections(thinned), long_run.times(block)
    estimate_v = block.estimates["edge-aware"].voltage_v
    detail_s = assert_true_to(drawn["voltages"].views["upper arm"][2], times, estimate_v[:, 0, 2])
    for near_s in (long_run.summary["alarms"][0]["time_s"], 2.97):
        assert (abs(detail_s - near_s) < 0.02).sum() >= 399
    assert_true_to(drawn["i_arm"].views[""][1], times, block.i_arm[:, 1])
    balance, whole = (each["balance"].views["upper arm"][0] for each in (drawn, sections(long_run)))
    assert np.interp(1.6, balance.x, balance.y) == pytest.approx(
        np.interp(1.6, whole.x, whole.y), abs=0.5
    )

    kept = np.concatenate(thinned.kept)
    circulating = drawn["i_circulating"].views[""][0]
    on_line = len(assert_true_to(circulating, times[kept], block.i_arm[kept].mean(1)))
    assert np.diff(circulating.extremes.x).sum() == pytest.approx((len(kept) - on_line) / 1e4)

    deleted = sections(thinned, 1.7, 1.9)["voltages"].views["upper arm"][2]
    within = (times >= 1.7) & (times <= 1.9)
    assert len(assert_true_to(deleted, times[within], estimate_v[within, 0, 2])) == 0


def test_currents_and_capacitances_are_those_of_the_run(long_run):
    block, drawn = long_run.read(), sections(long_run)
    assert_true_to(drawn["i_circulating"].views[""][0], long_run.times(block), block.i_arm.mean(1))
    clamp = drawn["i_clamp"].views["upper arm"][2]
    assert clamp.y == pytest.approx(block.i_clamp[:, 0, 2].reshape(-1, 200).mean(1), rel=1e-4)
    for series in sections(long_run, 0.99, 1.2501)["i_clamp"].views["upper arm"]:
        assert np.isnan(series.y[-1])  # two samples are no cycle's mean

    estimate, nameplate, _ = drawn["capacitance"].views["lower arm"]
    last = block.estimates["edge-aware"]
    assert estimate.y == pytest.approx(1000 * last.capacitance_f[-1, 1])
    assert estimate.band == pytest.approx(3000 * last.capacitance_std_f[-1, 1])
    assert nameplate.y.tolist() == [6, 6]
    rows = dict(drawn["Nameplate"].rows)
    assert rows["module"] == "rated 1.2 kV, capacitance 6 mF, ESR 2 mΩ, dead time 2 µs"
    assert rows["clamps"] == "inductance 10 µH, diode drop 1 V"
    assert dict(nameplate_table(load_scenario("bench")).rows)["voltage sensor"] == (
        "time constant 17.4 µs, range -500 to 500 V, 16 bits"
    )


@pytest.mark.parametrize(("stated_hz", "real_hz"), [(50.0, 50.0), (60.0, 60.0), (50.0, 49.7)])
def test_thd_of_a_known_waveform_with_lost_samples(tmp_path, stated_hz, real_hz):
    overrides = {
        "duration_s": 0.4,
        "modulation.output_hz": stated_hz,
        "estimator.names": ["conventional"],
    }
    folder = recorded(tmp_path, overrides)
    angle = 2 * np.pi * real_hz * np.arange(4000)[:, None] / 1e4
    output = 7 + 100 * np.sin(angle) + 3 * np.sin(5 * angle + 1) + 4 * np.cos(49 * angle)
    output += 12 * np.sin(60 * angle)  # beyond the orders of THD
    output[::17] = np.nan
    circulating = 30 + 20 * np.sin(2 * angle)
    signals = {"i_out": output, "v_out": 0 * output, "i_arm": circulating + output * [0.5, -0.5]}
    for name, values in signals.items():
        np.save(tmp_path / "signals" / f"{name}.npy", values)
    table = sections(open_run(folder.path))["Harmonics"]
    rows = {name: cells for name, *cells in table.rows}
    figures = [float(cell.split()[0]) for cell in rows["output current"]]
    assert figures == pytest.approx([7, 100, 0, 5, 13], abs=0.1)
    assert [float(cell.split()[0]) for cell in rows["circulating current"][:3]] == pytest.approx(
        [30, 0, 20], abs=0.01
    )
    assert rows["output voltage"][3:] == ["-", "-"]
    assert f"at {real_hz:g} Hz" in table.note


def test_the_residual_is_not_drowned_by_dead_time(tmp_path):
    source = recorded(tmp_path / "source", {"duration_s": 0.2}).path
    (source / "signals" / "v_cap.npy").unlink()
    scenario = load_scenario("realistic", {"truth": None})
    blind = run(scenario, plant=source, in_process=True, report=False, out=tmp_path / "blind")
    (upper, _, noise), (off, _), (samples, _) = sections(blind)["residual"].views.values()
    assert np.nanmax(abs(samples.y)) > 1000
    assert noise.y[0] == 9.6
    assert (noise.y[0] < upper.y).all()
    assert (upper.y < 2 * noise.y[0]).all()
    assert off.y.mean() == pytest.approx(100 * np.mean(abs(samples.y) > 600))


def test_behind_a_slow_sensor_the_residual_comes_with_the_innovation(in_process):
    source = in_process("bench", {"duration_s": 0.2}).path
    (source / "signals" / "v_cap.npy").unlink()
    chart = sections(in_process("bench", {"truth": None}, plant=source))["residual"]
    upper, _, _, innovation = chart.views["RMS of the residual (V)"]
    assert innovation.y[0] < upper.y.min() / 5
    assert "lag after each edge" in chart.note


def test_an_ordinary_converter_on_a_grid(in_process):
    overrides = {"converter.clamps": False, "converter.phases": 3, "duration_s": 0.2}
    overrides |= {"modulation.kind": "nearest-level", "modulation.level_adjustment": 0.0}
    overrides |= {"grid": {"peak_v": 3800.0, "active_a": 200.0}, "load.resistance_ohm": 0.05}
    drawn = sections(in_process("realistic", overrides, estimators=["conventional"]))
    assert "i_clamp" not in drawn
    rows = dict(drawn["Nameplate"].rows)
    assert (rows["clamps"], rows["grid"]) == ("none", "phase voltage (peak) 3.8 kV")
    assert rows["modulation"] == "nearest-level, output 50 Hz, under current control"
    assert isinstance(drawn["Harmonics"], Table)
    peaks = {row[0]: float(row[2].split()[0]) for row in drawn["Harmonics"].rows}
    assert peaks["output current, phase c"] == pytest.approx(200, rel=0.05)
    assert peaks["output voltage, phase b"] == pytest.approx(3800, rel=0.05)


def test_a_notebooks_figure_and_view(long_run):
    figure = plot_run(long_run, 1.5, 1.52, ["i_arm"])
    (axes,) = figure.axes
    assert axes.lines[0].get_ydata() == pytest.approx(long_run.read(14_999, 15_200).i_arm[:, 0])
    assert figure._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(InputError, match="no chart 'volts'; it has voltages, module, balance"):
        plot_run(long_run, charts="volts")
    assert "leakage, upper arm, module 3 at" in run_html(long_run)
