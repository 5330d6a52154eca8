"""`mmc-hil check --accuracy-pct`."""

import re

import numpy as np
import pytest

from orchestrator.plants.simulated.simulation import simulate
from orchestrator.scenario.loading import load_scenario, scenario_text
from tests.estimator_node.converters import resized
from tests.estimator_node.scoring import score
from tests.processes import mmc_hil_here


def test_that_many_sensors_give_about_that_accuracy(tmp_path):
    scenario = resized(16, 0, {"modulation.carrier_hz": 1973.0})
    (path := tmp_path / "arm.toml").write_text(scenario_text(scenario))
    printed = mmc_hil_here("check", path, "--accuracy-pct", 0.2).stdout
    groups = int(re.search(r"about (\d+) an arm for 0.2 %, .* 0.1 % of", printed)[1])
    assert groups > 1
    table = {"sensors.voltage_groups": groups, "sensors.voltage_noise_v": 19.2 / groups}
    cases = [load_scenario(scenario, table | {"truth.seed": seed}) for seed in range(3)]
    errors_pct = [score(each, simulate(each)).max_pct for each in cases]
    assert np.median(errors_pct) == pytest.approx(0.2, rel=0.5)
    assert (
        "more than one for each two" in mmc_hil_here("check", path, "--accuracy-pct", 0.01).stdout
    )


@pytest.mark.parametrize(
    ("preset", "wanted", "words"), [("realistic", 0, "above 0"), ("sorted", 1, "only for clamped")]
)
def test_what_it_cannot_foretell_is_refused(preset, wanted, words):
    finished = mmc_hil_here("check", preset, "--accuracy-pct", wanted)
    assert finished.returncode == 2
    assert words in finished.stderr
