import re
import tomllib

import pytest

from orchestrator import InputError, load_scenario
from orchestrator.cli.options import ScenarioArgument
from orchestrator.scenario.loading import parse_overrides, preset_names, scenario_text
from tests.needs import need_shared


@pytest.mark.parametrize("name", preset_names())
def test_a_preset_lasts_a_second_and_survives_being_written(name):
    scenario = load_scenario(name)
    assert scenario.duration_s >= 1
    assert load_scenario(tomllib.loads(scenario_text(scenario))) == scenario
    assert name in ScenarioArgument.__metadata__[0].help


@pytest.mark.parametrize(
    ("preset", "trace", "changes"),
    [
        ("realistic", "real-imbalanced", {}),
        ("balanced", "ideal-balanced", {}),
        ("level-adjusted", "ideal-imbalanced", {}),
        ("imbalanced", "ideal-imbalanced", {"modulation.level_adjustment": 0.0}),
        ("closed-loop", "ideal-imbalanced", {}),
    ],
)
def test_a_preset_is_the_converter_of_its_trace(preset, trace, changes):
    traced = load_scenario(need_shared("circuit-traces", f"{trace}.toml"), changes)
    assert load_scenario(preset).circuit() == traced.circuit()


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"converter.capacitence_f": 1}, "unknown key; did you mean converter.capacitance_f?"),
        ({"load.index": 1}, "did you mean modulation.index?"),
        ({"converter.sample_hz": 1}, "did you mean sample_hz?"),
        ({"sensor.voltage_noise_v": 1}, "did you mean sensors?"),
        ({"converter.capacitance_f": -1}, "converter.capacitance_f: should be greater than 0"),
        ({"converter.dc_link_v": None}, "converter.dc_link_v: it is missing"),
        ({"converter.modules": 401}, "less than or equal to 400"),
        ({"converter.modules": True}, "should be a valid integer"),
        ({"converter": 3}, "converter: should be a table"),
        ({"sample_hz": float("nan")}, "sample_hz: should be a finite number"),
        ({"duration_s": float("nan")}, "duration_s"),
        ({"duration_s": 1e-9}, "shorter than one sample"),
        ({"truth.esr_ohm": [1, 2]}, "truth.esr_ohm: the list has 2 values, but converter.modules"),
        ({"truth.lower.esr_ohm": [1]}, "truth.lower.esr_ohm: the list has 1 values"),
        ({"truth.capacitance_f[3]": -1}, "truth.capacitance_f[3]: should be greater than 0"),
        ({"truth.capacitance_f[9]": 1}, "no list with an item [9]"),
        ({"events": [{"time_s": 1}]}, "events[1]: it changes nothing"),
        ({"events": [{"time_s": 1, "indx": 1}]}, "did you mean events[1].index?"),
        ({"events": [{"time_s": 1, "module": 9, "esr_ohm": 1}]}, "only 8 modules"),
        ({"events": [{"time_s": 1, "arm": "left", "esr_ohm": 1}]}, "not one of upper, lower"),
        ({"events": [{"time_s": 1, "module": 1, "index": 1}]}, "`module` needs one of"),
        ({"load.neutral": "floating"}, "cannot float"),
        ({"converter.dead_time_s": 2.0}, "half a carrier period"),
        ({"converter.capacitance_f": "6mF"}, "in SI units, so write 0.006"),
        ({"truth.esr_ohm": "[0.001, 2 mΩ]"}, "in SI units, so write 0.002"),
        ({"modulation.carrier_hz": "2.5 kHz"}, "so write 2500"),
        ({"truth.capacitance_f": "470µ"}, "so write 0.00047"),
        ({"truth.esr_ohm": [0.0] * 8, "converter.modules": 12}, "truth.spread.esr_share fits any"),
        ({"grid": {"peak_v": 1, "active_a": [[1, 2], [0, 3]]}}, "active_a: the times must"),
        ({"events": [{"time_s": 1, "switch": "open"}]}, "'upper-open'"),
        ({"sample_hz.x": 1}, "not inside a table"),
        ({"a..b": 1}, "is not a key"),
    ],
)
def test_a_mistake_is_named(overrides, message):
    with pytest.raises(InputError, match=re.escape(message)) as refusal:
        load_scenario("realistic", overrides)
    assert len(str(refusal.value).splitlines()) == 1


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_an_editors_habits_change_nothing(tmp_path, encoding, line_end):
    text = "# 10 µH, ±15 %\n" + scenario_text(load_scenario())
    (tmp_path / "mine.toml").write_bytes(text.replace("\n", line_end).encode(encoding))
    assert load_scenario(tmp_path / "mine.toml") == load_scenario()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"a = \n", "not valid TOML.*line 1"),
        (b"#" * (2**20 + 1), "limit of 1 MiB"),
        (b"a = 1\r\nb = 6 mF # big\r\nc = 2\r\n", "so write 0.006"),
    ],
    ids=["syntax", "size", "unit"],
)
def test_a_bad_file_is_named(tmp_path, content, message):
    (tmp_path / "bad.toml").write_bytes(content)
    with pytest.raises(InputError, match=f"bad.toml: .*{message}"):
        load_scenario(tmp_path / "bad.toml")


def test_a_misspelt_preset_is_suggested():
    with pytest.raises(InputError, match="did you mean realistic"):
        load_scenario("realstic")


def test_set_takes_toml_values_and_bare_text():
    given = ["a.b=1e-3", "c = [1, 2]", "d=edge-aware", "e=none", "f=true", "g=x=y"]
    expected = {"a.b": 0.001, "c": [1, 2], "d": "edge-aware", "e": None, "f": True, "g": "x=y"}
    assert parse_overrides(given) == expected
    with pytest.raises(InputError, match="expected section"):
        parse_overrides(["index"])
