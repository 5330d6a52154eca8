"""Pasted text is read, and a file that is past all reason is refused."""

import pytest

from orchestrator import InputError, load_scenario
from orchestrator.scenario.loading import parse_overrides, scenario_text

TEXT = scenario_text(load_scenario("balanced", {"name": "a\u00a0b"}))


def loaded(folder, text):
    (folder / "mine.toml").write_text(text, "utf-8")
    return load_scenario(folder / "mine.toml")


@pytest.mark.parametrize("space", ["\u00a0", "\u202f", "\u3000", "\u200b "])
def test_any_space_serves_as_one_except_in_a_text(tmp_path, space):
    scenario = loaded(tmp_path, TEXT.replace(" ", space) + f"# it's{space}a remark\n{space}\n")
    assert scenario == loaded(tmp_path, TEXT)
    assert scenario.name == "a\u00a0b"
    assert parse_overrides([f"duration_s={space}0.5"]) == {"duration_s": 0.5}


def test_a_typeset_sign_is_named(tmp_path):
    with pytest.raises(InputError, match=r"left double quotation mark, U\+201C"):
        loaded(tmp_path, "name = \u201cbench\u201d\n")


@pytest.mark.parametrize("line", ["{} = 1", "[{}]", "x = {{{} = 1}}"])
@pytest.mark.parametrize("part", ["a.", '"a b" . '])
def test_a_very_deep_key_is_refused(tmp_path, line, part):
    with pytest.raises(InputError, match="past the limit of 32 parts"):
        loaded(tmp_path, line.format(part * 100_000 + "a"))


def test_many_unknown_keys_get_a_few_lines(tmp_path):
    with pytest.raises(InputError, match=r"and 4992 more$") as refusal:
        loaded(tmp_path, "".join(f"key{k} = 1\n" for k in range(5000)) + TEXT)
    assert len(str(refusal.value).splitlines()) == 9


def test_a_stored_scenario_may_be_longer_than_a_written_one(tmp_path):
    text = TEXT + "#" * 2**20
    with pytest.raises(InputError, match="past the limit of 1 MiB"):
        loaded(tmp_path, text)
    (tmp_path / "summary.json").touch()
    assert loaded(tmp_path, text).name == "a\u00a0b"


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("converter.dc_link_v", 1e308),
        ("converter.capacitance_f", 1e-308),
        ("modulation.phase_deg", -1e308),
        ("protection.clear_after_s", 1e308),
        ("link.dead_timeout_s", 1e308),
    ],
)
def test_a_number_that_would_overflow_is_refused(key, value):
    with pytest.raises(InputError, match=rf"{key}: .* is past the limits"):
        load_scenario("balanced", {key: value})


def test_a_huge_number_may_still_say_never():
    assert load_scenario("balanced", {"truth.leakage_ohm": 1e30}).truth.leakage_ohm == 1e30
