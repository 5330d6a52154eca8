"""When each arm was not to be trusted, from alarms that are made by hand."""

import math
from types import SimpleNamespace

import pytest

from estimator_node.alarms import ALARMS, doubted_arms
from orchestrator.results.trust import Trust
from tests.orchestrator.results.by_hand import alarm


def trust_of(*alarms):
    return Trust(SimpleNamespace(alarms=lambda: alarms))


def cleared(kind, time_s, arm="upper"):
    return alarm(kind, time_s, arm, active=False)


@pytest.mark.parametrize("kind", [*ALARMS, "of a later release"])
def test_a_whole_arms_alarm_puts_it_in_doubt_and_a_modules_does_not(kind):
    doubts = kind in ALARMS and not ALARMS[kind].of_a_module
    trust = trust_of(raised := alarm(kind, 1.0))
    assert trust.doubted_at_the_end == doubts
    assert list(trust.doubts) == list(doubted_arms([raised])) == ["upper"] * doubts


def test_each_arm_has_its_first_reason():
    standing = [alarm("untrusted", 1, cause="hum"), alarm("current-sensor", 2)]
    standing.append(alarm("voltage-sensor", 3, "lower"))
    assert doubted_arms(standing) == {"upper": "hum", "lower": "its voltage sensor has failed"}


def test_a_doubt_lasts_until_its_last_alarm_has_cleared():
    alarms = [alarm("untrusted", 1.0, cause="hum"), alarm("current-sensor", 2.0)]
    alarms += [cleared("untrusted", 3.0), cleared("current-sensor", 4.0)]
    assert trust_of(*alarms[:3]).doubts["upper"].spans_s == [(1.0, math.inf)]
    assert trust_of(*alarms[:3]).doubts["upper"].when() == "from 1 s to the end"
    trust = trust_of(*alarms, cleared("voltage-sensor", 5.0), cleared("untrusted", 5.0, "lower"))
    assert not trust.doubted_at_the_end
    assert list(trust.doubts) == ["upper"]
    assert next(trust.sentences()) == (
        "The upper arm is not to be trusted from 1 s to 4 s: hum. "
        "Also, its current sensor has failed."
    )


def test_past_thirty_doubts_the_last_covers_the_rest():
    pulses = [(alarm("untrusted", k), cleared("untrusted", k + 0.5)) for k in range(1, 41)]
    doubt = trust_of(*(each for pulse in pulses for each in pulse)).doubts["upper"]
    assert doubt.spans_s == [*((k, k + 0.5) for k in range(1, 30)), (30, 40.5)]
    assert doubt.when() == "at times from 1 s to 40.5 s"


@pytest.mark.parametrize(("count", "more"), [(8, []), (9, ["in 1 more modules."])])
def test_eight_failed_switches_are_named_by_their_first_alarm(count, more):
    alarms = [alarm("switch-fault", 1.0, module=j + 1) for j in range(count)]
    alarms[0]["cause"] = "shorted"
    alarms += [alarm("switch-fault", 2.0, module=1), cleared("switch-fault", 3.0, "lower")]
    sentences = list(trust_of(*alarms).sentences())
    assert sentences[:2] == [
        "Failed switch in upper module 1, at 1 s: shorted.",
        "Failed switch in upper module 2, at 1 s.",
    ]
    assert sentences[8:] == [f"Switches have failed {each}" for each in more]
