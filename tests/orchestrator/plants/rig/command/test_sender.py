"""The thread that sends commands, and what the samples learn of them, on a link that only lists."""

import queue
import time

import numpy as np
import pytest

from orchestrator.plants.rig.command.applied import AppliedInputs
from orchestrator.plants.rig.command.frame import CommandFrame
from orchestrator.plants.rig.command.governor import Governor
from orchestrator.plants.rig.command.sender import CommandSender
from orchestrator.signals import Block
from plant_models.errors import RunError
from tests.orchestrator.plants.rig.rigs import scenario_of
from tests.processes import PATIENCE_S, wait_until

OFFSET = {"signed_offset_upper_1": 0.05}


class ListingLink:
    def __init__(self):
        self.sent, self.is_open, self.failure, self.asked = queue.Queue(), True, None, 0

    def can_send(self):
        self.asked += 1
        return self.is_open

    def send(self, values, safe, expires_s):
        if self.failure:
            self.sent.put(None)
            raise self.failure
        self.sent.put((values.tolist(), safe.tolist()))

    def next(self):
        return self.sent.get(timeout=PATIENCE_S)


@pytest.fixture
def sending():
    """Its balancer's commands last a minute."""
    senders = []

    def start(names=("command", *OFFSET), **keys):
        keys |= {"rig__commands": list(names), "balancer__stale_after_s": 60.0}
        scenario, link = scenario_of(10, "closed-loop", **keys), ListingLink()
        frame = CommandFrame(scenario, scenario.rig, ("upper", "lower"))
        senders.append(CommandSender(link, frame, Governor(frame, 2000)))
        return senders[-1], link

    yield start
    for each in senders:
        each.stop()


def test_a_command_waits_for_the_link_and_is_then_repeated_with_the_safe_values(sending):
    sender, link = sending()
    link.is_open = False
    sender.request(OFFSET, time.perf_counter())
    assert link.sent.empty()
    link.is_open = True
    assert [link.next(), link.next()] == [([1, 0.05], [0, 0]), ([2, 0.05], [0, 0])]


@pytest.mark.parametrize(("age_s", "sent"), [(0, [1, 0.05]), (61, [0, 0])])
def test_a_command_leaves_at_once_unless_its_samples_are_too_old(sending, age_s, sent):
    sender, link = sending()
    sender.request(OFFSET, time.perf_counter() - age_s)
    assert link.sent.get_nowait()[0] == sent


def test_a_command_is_no_older_than_its_samples_and_no_younger_than_now(sending, monkeypatch):
    (sender, _), ages_s = sending(), []
    monkeypatch.setattr(sender.governor, "request", lambda *given: ages_s.append(given[2]))
    sender.request(OFFSET, time.perf_counter() + 600)
    assert ages_s == [0]


@pytest.mark.parametrize("is_open", [True, False])
def test_an_idle_sender_does_not_spin(sending, is_open):
    sender, link = sending()
    link.is_open, began_s = is_open, time.perf_counter()
    if not is_open:  # a command that is overdue
        sender.request(OFFSET, began_s)
    time.sleep(0.02)
    assert link.asked < 10 + 400 * (time.perf_counter() - began_s)


def test_a_failure_between_requests_is_raised_by_the_next_one(sending):
    sender, link = sending()
    sender.request(OFFSET, time.perf_counter())
    link.failure = RunError("the cable is out")
    wait_until(lambda: link.next() is None)
    failure, link.failure = link.failure, None
    with pytest.raises(RunError) as raised:
        sender.request(OFFSET, time.perf_counter())
    assert raised.value is failure


def test_a_stopped_sender_refuses(sending):
    sender, link = sending()
    sender.stop()
    with pytest.raises(RunError, match="closed"):
        sender.request(OFFSET, time.perf_counter())
    assert link.sent.empty()


SCALED = {"signed_offset_upper_1": {"source": "signed_offset_upper_1", "scale": 0.5}}


@pytest.mark.parametrize(
    ("keys", "echoes", "reported", "expected", "note"),
    [
        ({}, [1, 0], None, [0.05, 0], ""),
        ({}, None, None, [0, 0.05], "echoes no `command`"),
        ({"names": OFFSET}, [1, 0], None, [0, 0.05], "echoes no `command`"),
        ({}, None, 0.25, [0.25, 0.25], ""),
        ({"channels": SCALED}, [1, 0], 0.25, [0.05, 0], "reports is not used"),
        ({"names": ["index"]}, None, None, [0, 0], ""),
    ],
)
def test_samples_take_the_offsets_reported_or_echoed_or_last_sent(
    sending, keys, echoes, reported, expected, note
):
    (sender, _), before_s = sending(**keys), time.perf_counter()
    sender.request(OFFSET if sender.frame.has("signed_offset") else {}, before_s)
    arrivals_s = np.array([before_s - 1, time.perf_counter()])
    signals = {"v_arm": np.ones((2, 2)), "i_arm": np.ones((2, 2))}
    signals["signed_offset"] = reported and np.full((2, 2, 8), reported)
    block = Block(first=0, gates=np.zeros((2, 2, 8), np.int8), **signals)
    applied = AppliedInputs(sender, 0.02)
    block = applied.added_to(block, echoes and np.array(echoes, float), arrivals_s)
    assert block.signed_offset[:, 0, 0] == pytest.approx(expected)
    assert [note in each for each in applied.notes] == [True] * bool(note)
    if not reported:
        assert not block.signed_offset[:, :, 1:].any()
        assert block.level_adjustment == pytest.approx([0.02, 0.02])
