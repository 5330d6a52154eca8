"""The command, and the whole way from a rig's stream to its estimates."""

import shlex
import tomllib

import numpy as np
import pytest

from orchestrator import InputError, calibrate, load_scenario, open_run
from tests import rig_trace
from tests.browser import each_width, opened_report
from tests.orchestrator.plants.rig.rigs import emulator_thread, free_url
from tests.processes import PATIENCE_S, assert_refused, mmc_hil, started
from tests.rig_recordings import simulate_case
from tests.rig_table import CALIBRATION


def test_the_prototype_is_calibrated_from_its_stream_and_then_estimated_over_mqtt(tmp_path, lab):
    def streamed(recording, extra, *arguments):
        url = free_url("udp", f"format=opal-asyncip&extra={extra}")
        with started(*arguments, "--plant", url, cwd=tmp_path) as command:
            assert "ready for the rig" in command.stdout.readline()
            with emulator_thread(scenario, url, recording=recording, samples_per_frame=10):
                output, errors = command.communicate(timeout=PATIENCE_S)
        assert command.returncode == 0, errors
        return output

    nameplate = {"name": "my bench", "protection": {"over_voltage_pct": 115.0}}
    for name, options in (("first", CALIBRATION), ("second", {})):
        scenario, columns = simulate_case("x-prototype-lem", **options)
        nameplate |= scenario.model_dump(
            include={"sample_hz", "converter", "modulation"}, exclude_unset=True
        )
        rig_trace.write(tmp_path / f"{name}.csv.gz", columns, nameplate)

    told = streamed(
        tmp_path / "first.csv.gz", "reference_*", "calibrate", "first.toml", "--out", "new.toml"
    )
    for words in ("voltage.time_constant_s = 1.7", "fit:", "could not tell", "new.html"):
        assert words in told
    page = (tmp_path / "new.html").read_text("utf-8")
    assert "step response" in page
    assert "mmc-hil run new.toml --plant &#39;udp://127.0.0.1" in page
    written = tomllib.loads((tmp_path / "new.toml").read_text("utf-8"))
    assert written.keys() == nameplate.keys() | {"sensors"}
    assert (written["name"], written["protection"]) == ("my bench", nameplate["protection"])

    through = ("--broker", lab["broker"], "--node", lab["node"])
    streamed(
        tmp_path / "second.csv.gz",
        "reference_*,v_cap_*",
        "run",
        "new.toml",
        *through,
        "--out",
        "run",
    )
    summary = open_run(tmp_path / "run").summary
    assert summary["estimators"]["edge-aware"]["max_error_pct"] <= 0.5
    assert summary["alarms"] == []


def test_a_rig_is_only_listened_to_even_if_the_scenario_has_a_balancer(monkeypatch):
    def open_rig(url, scenario, *, allow_commands):
        raise InputError(f"commands: {allow_commands}, balancer: {scenario.balancer}")

    monkeypatch.setattr("orchestrator.plants.rig.opening.open_rig", open_rig)
    with pytest.raises(InputError, match="commands: False, balancer: None"):
        calibrate("closed-loop", free_url("udp", "format=opal-asyncip"))


@pytest.mark.slow
async def test_a_sensor_that_is_stated_rightly_is_kept_and_a_file_is_replaced_only_by_force(
    tmp_path,
):
    out = tmp_path / "mine.toml"
    out.write_text("my notes")
    assert_refused(mmc_hil("calibrate", "bench", "--out", out), 2, "mine.toml exists", "--force")
    assert out.read_text() == "my notes"
    calibration = calibrate("bench", out=out, overwrite=True)
    assert load_scenario(out) == calibration.scenario
    assert all("noise" in key or "voltage.gain" in key for key in calibration.changes)
    for arm in ("upper", "lower"):  # their difference is always corrected; this is half the aim
        assert calibration.scenario.sensors.of_arm(arm).voltage.gain == pytest.approx(1, abs=0.002)
    samples, fitted, _ = calibration.plot().axes[0].lines
    ages_us, shares = samples.get_data()
    assert np.interp(0.25 + 17.4, *fitted.get_data()) == pytest.approx(1 - 1 / np.e, abs=0.01)
    assert max(abs(np.interp(ages_us, *fitted.get_data()) - shares)) < 0.1
    async with opened_report(out.with_suffix(".html")) as page:
        async for _ in each_width(page):
            command = await page.inner_text("body > section:last-of-type code")
            assert shlex.split(command) == ["mmc-hil", "run", str(out)]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["udp://127.0.0.1:1"], "give it as --plant"),
        (["bench", "--out", "new.csv"], "must end in .toml"),
        (["bench", "--plant", "missing.csv"], "missing.csv"),
    ],
)
def test_wrong_arguments_are_refused(tmp_path, arguments, words):
    assert_refused(mmc_hil("calibrate", *arguments, cwd=tmp_path), 2, words)
    assert not any(tmp_path.iterdir())
