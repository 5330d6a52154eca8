"""`mmc-hil check`. tests/plant_models/test_design.py holds its equations to the plant."""

import re
import subprocess
import sys

import pytest
import typer
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

from orchestrator.cli.check import check_command
from orchestrator.scenario.design_check import design_figures, design_warnings
from orchestrator.scenario.loading import load_scenario, preset_names
from plant_models.errors import InputError
from tests.fmus.foreign import foreign_members, packed


def check(*arguments):
    app = typer.Typer()
    app.command()(check_command)
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


@pytest.mark.parametrize(
    "preset",
    sorted(set(preset_names()) - {"imbalanced", "low-switching", "prototype", "bench"}),
)
def test_sound_presets_have_no_warnings(preset):
    assert design_warnings(load_scenario(preset)) == []


@pytest.mark.parametrize(
    ("preset", "changes", "words"),
    [
        # The paper's own values: 2 kW at an index of 0.9, and 20 mΩ.
        (
            "prototype",
            {"load.resistance_ohm": 2.68, "converter.arm_resistance_ohm": 0.02},
            "resonance at an output of 49.4 Hz",
        ),
        ("prototype", {"load": None, "truth": None}, "resonance"),
        ("imbalanced", {}, "leakage needs 0.015"),
        ("balanced", {"truth.lower.leakage_ohm": [1e5] * 7 + [500.0]}, "drift apart"),
        ("balanced", {"modulation.level_adjustment": -0.01}, "drift apart"),
        ("realistic", {"load.resistance_ohm": 1e9}, "needs more than 1"),
        ("realistic", {"sample_hz": 2000.0}, "hides the differences"),
        ("realistic", {"converter.clamps": False}, "no clamps and no sorting"),
        ("grid-tied", {"grid.peak_v": 5000.0, "truth": None}, "modulation index of 1.0"),
        ("grid-tied", {"grid.active_a": -400.0}, "leakage needs -0.0"),
        ("grid-tied", {"grid.bandwidth_hz": 1500.0}, "bandwidth_hz is 1500 Hz.*margin of 9°"),
        ("grid-tied", {"control.circulating_hz": 2000.0}, "circulating_hz.*margin of -18°"),
        ("realistic", {"converter.clamp_inductance_h": 1.0}, "converter.clamps = false"),
        ("start-up", {"start.blocked_s": 0.01}, "raise start.blocked_s"),
        ("balanced", {"converter.capacitance_f": 8.0}, "8 mF is 0.008"),
        ("balanced", {"truth.lower.capacitance_f": 8.0}, "truth.capacitance_f is 8 F"),
        ("sorted", {"converter.arm_inductance_h": 5.0}, "5 mH is 0.005"),
        ("sorted", {"converter.dead_time_s": 2.0}, "2 µs is 2e-06"),
    ],
)
def test_each_flaw_gives_its_own_warning(preset, changes, words):
    (warning,) = design_warnings(load_scenario(preset, changes))
    assert re.search(words, warning)


def test_the_listing_holds_every_figure():
    listing = check("realistic", "--difference-v", 60, "--diode-peak-a", 500)
    for words in (
        "917.8 Hz",
        "966.4 A for 60 V",
        "43.22 µH to hold that to 500 A",
        "9.4 A summed over an arm",
        "0.015 (it is 0.02)",
        "124.6 V peak to peak",
        "25.5 Hz, 49 % below 50 Hz",
        "Module visibility",
        "warning: a difference of 60 V drives 966.4 A",
    ):
        assert words in listing


@pytest.mark.parametrize(
    ("preset", "present", "absent"),
    [
        ("sorted", ["from the node's estimates"], ["Clamp", "level adjustment", "visibility"]),
        ("grid-tied", ["suppressed", "0.862 for the grid's current"], ["Resonance", "Inrush"]),
        ("start-up", ["414.7 A peak"], ["grid"]),
    ],
)
def test_it_leaves_out_what_does_not_apply(preset, present, absent):
    listing = check(preset)
    assert [words for words in present + absent if words in listing] == present


def test_without_a_load_it_says_what_is_left_out():
    listing = check("realistic", "--set", "load=none")
    assert "Add [load]" in listing
    assert "Arm current" not in listing


_SIZES = st.floats(-30, 14.9).map(lambda power: 10**power)  # a scenario refuses 1e15 and more


@settings(derandomize=True, database=None, deadline=None, max_examples=30)
@given(
    st.fixed_dictionaries(
        {"modulation.index": st.sampled_from([0.0, 0.9, 2.0])},
        optional={
            "converter.capacitance_f": _SIZES,
            "converter.arm_inductance_h": _SIZES,
            "converter.clamp_inductance_h": _SIZES,
            "converter.dc_link_v": _SIZES,
            "converter.arm_resistance_ohm": _SIZES | st.just(0.0),
            "load.resistance_ohm": _SIZES | st.just(0.0),
        },
    )
)
@pytest.mark.parametrize("preset", ["start-up", "grid-tied"])
def test_absurd_values_still_give_numbers(preset, changes):
    words = " ".join(each.value for each in design_figures(load_scenario(preset, changes)))
    assert not {"nan", "inf"} & set(words.split())


def test_the_warnings_load_no_compiler():
    code = "import sys, orchestrator.scenario.design_check; "
    code += "sys.exit('estimator_node.kernels' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_it_lists_an_fmus_variables(tmp_path):
    listing = check(packed(tmp_path / "theirs.FMU", foreign_members(3)))
    for words in ("FMI 3", "output (2):\n  arm[1], arm[2]", "input (1):\n  drive", "gain"):
        assert words in listing


def test_it_lists_a_recordings_channels(tmp_path):
    path = tmp_path / "scope.csv"
    path.write_text("probe,shunt\n1,2\n3,4\n5,6\n")
    listing = check(path, "--set", "recording.rate_hz=500")
    assert "500 Hz" in listing
    assert "shunt" in listing


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["realistik"], "did you mean realistic"),
        (["realistic", "--diode-peak-a", 0], "must be a number above 0"),
        (["absent.fmu"], "no such file"),
        (["scope.csv", "--difference-v", 5], "not a scenario"),
        (["scope.csv", "--set", "sample_hz=5"], "only recording.KEY applies"),
    ],
)
def test_bad_input_is_named(arguments, cause):
    with pytest.raises(InputError, match=cause):
        check(*arguments)


OWN = {"controller.source": "mine:Control"}
BALANCING_FMU = {"source": "mine.fmu", "outputs": {"signed_offset_upper_1": "y"}}


@pytest.mark.parametrize(
    ("preset", "flaw", "cure", "words"),
    [
        ("imbalanced", {}, OWN, "drift"),
        ("imbalanced", {}, {"events": [{"time_s": 0, "level_adjustment": 0.05}]}, "drift"),
        ("realistic", {"converter.clamps": False}, OWN, "drift"),
        ("realistic", {"converter.clamps": False}, {"coupled": [BALANCING_FMU]}, "drift"),
        ("prototype", {}, OWN, "resonance"),
        ("grid-tied", {"grid.bandwidth_hz": 2000}, {"grid.current_control": False}, "margin"),
    ],
)
def test_a_hint_gives_way_to_what_the_scenario_does_about_it(preset, flaw, cure, words):
    assert words in " ".join(design_warnings(load_scenario(preset, flaw)))
    assert words not in " ".join(design_warnings(load_scenario(preset, flaw | cure)))


def test_our_control_is_not_assumed_where_another_takes_its_place():
    assert design_warnings(load_scenario("imbalanced"), our_plant=False) == []
    figures = design_figures(load_scenario("realistic", OWN | {"control.circulating_hz": 100}))
    assert "suppressed" not in [each.value for each in figures]


@pytest.mark.parametrize(
    ("changes", "harm"),
    [({}, "widen the spread by"), ({"balancer.max_std_pct": 2.0}, "will only take turns")],
)
def test_one_sensor_cannot_serve_to_sort_a_long_arm_and_the_advice_does(changes, harm):
    def warnings(groups):
        sensors = {"sensors.voltage_groups": groups, "sensors.voltage_noise_v": 480.0 / groups}
        return design_warnings(load_scenario("hvdc", changes | sensors))

    (warning,) = warnings(1)
    assert warning.startswith("one voltage sensor cannot serve to sort 400 modules")
    assert harm in warning
    advised = int(warning.partition("voltage_groups = ")[2].split()[0])
    assert warnings(advised) == []
    assert "cannot serve" in warnings(advised - 1)[0]
