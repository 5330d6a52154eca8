"""A capacitance that is lost between two runs."""

import json

import numpy as np
import pytest

from orchestrator import InputError, export_estimator, load_scenario, open_run, run
from orchestrator.report.building import write_report
from tests.browser import each_width, opened_report

HEALTHY_F = np.array(load_scenario("realistic").truth.capacitance_f)


@pytest.fixture(scope="module")
def earlier(tmp_path_factory):
    return run("realistic", in_process=True, report=False, out=tmp_path_factory.mktemp("earlier"))


def aged(module):
    worn_f = HEALTHY_F.copy()
    worn_f[module - 1] *= 0.8
    return {"truth.lower.capacitance_f": worn_f, "truth.seed": module}


def raised(result):
    return [(a["kind"], a["arm"], a["module"]) for a in result.alarms() if a["active"]]


def test_a_fifth_lost_since_the_baseline_is_named_within_a_second(in_process, earlier):
    assert raised(in_process("realistic", aged(4))) == []
    later = in_process("realistic", aged(4) | {"protection.baseline": earlier})
    assert raised(later) == [("capacitance-loss", "lower", 4)]
    assert later.summary["warnings"] == []


def test_a_node_is_sent_the_baseline(lab, earlier, tmp_path):
    overrides = aged(8) | {"protection.baseline": earlier}
    later = run("realistic", overrides=overrides, out=tmp_path, report=False, **lab)
    assert raised(later) == [("capacitance-loss", "lower", 8)]


def test_exported_c_holds_the_baseline(earlier, tmp_path):
    export_estimator(load_scenario("realistic", {"protection.baseline": earlier}), tmp_path)
    last = earlier.read(-1).estimates["edge-aware"]
    sure_f = float(last.capacitance_f[0, 0, 0]) - 3 * float(last.capacitance_std_f[0, 0, 0])
    assert repr(sure_f)[:10] in (tmp_path / "mmc_estimator.c").read_text()


def test_a_current_sensor_that_reads_lower_than_it_did_ages_its_whole_arm(in_process, earlier):
    later = in_process("realistic", {"truth.upper.current_sensor.gain": 0.95})
    now_f, then_f = (r.read(-1).estimates["edge-aware"].capacitance_f[0] for r in (later, earlier))
    assert (now_f / then_f).mean(axis=1) == pytest.approx([0.95, 1], abs=0.01)


@pytest.mark.slow
def test_healthy_runs_at_other_loads_raise_nothing(in_process):
    """Each run is the baseline of the next. `python -m benchmarks.ageing` tries forty pairs."""
    before = None
    for seed, (ohm, index) in enumerate([(8.0, 0.9), (9.0, 0.85), (7.0, 0.95), (8.5, 0.88)]):
        point = {"truth.seed": seed, "load.resistance_ohm": ohm, "modulation.index": index}
        before = in_process("realistic", point | {"protection.baseline": before})
        assert raised(before) == []


def test_a_baseline_that_cannot_serve_is_refused(in_process, earlier, tmp_path):
    blind = in_process("realistic", {"duration_s": 0.01}, estimators=["conventional"])
    for overrides, words in [
        ({"protection.baseline": tmp_path / "absent"}, "absent.*protection.baseline=none"),
        ({"protection.baseline": earlier, "converter.modules": 6}, "8 modules.* 2 of 6"),
        ({"protection.baseline": blind}, "no capacitances to be trusted"),
    ]:
        with pytest.raises(InputError, match=words):
            in_process("realistic", overrides)


def test_a_baseline_that_cannot_name_a_loss_is_warned_of(in_process, earlier):
    dead = [{"time_s": 0.1, "arm": "lower", "voltage_sensor": "missing"}]
    for baseline, overrides, words in [
        (in_process("realistic", {"duration_s": 0.01}), {}, "knows a capacitance only to"),
        (in_process("realistic", {"duration_s": 0.2, "events": dead}), {}, "capacitances of lower"),
        (earlier, {"protection.enabled": False}, "has no effect"),
        (earlier, {"estimator.names": ["conventional"]}, "gives no capacitances"),
    ]:
        short = {"duration_s": 0.01, "protection.baseline": baseline}
        assert words in " ".join(in_process("realistic", short | overrides).summary["warnings"])


@pytest.mark.slow
async def test_a_comparison_draws_capacitances_against_the_date(in_process, earlier, tmp_path):
    later = in_process("realistic", aged(8) | {"protection.baseline": earlier})
    summary = later.summary | {"started_at": "2099-06-01T12:00:00+00:00"}
    (later.path / "summary.json").write_text(json.dumps(summary))
    path, *figures = write_report([open_run(later.path), earlier], tmp_path / "both.html", "png")
    assert "ageing-lower-arm.png" in [each.name for each in figures]
    async with opened_report(path) as page:
        async for _ in each_width(page):
            dates, values = await page.evaluate("[ageing.data.at(-1).x, [...ageing.data.at(-1).y]]")
            assert "1 with alarms" in await page.inner_text(".verdict")
            assert dates[1].startswith("2099-06-01T12:00:00")
            assert values[1] / values[0] == pytest.approx(0.8, abs=0.04)
