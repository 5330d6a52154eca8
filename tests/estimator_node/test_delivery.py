"""Both halves of the protocol, joined in memory by a network that does its worst."""

import random

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from estimator_node.protocol.frames import Kind, Message, decode, encode
from estimator_node.protocol.inbox import Inbox
from estimator_node.protocol.sender import Sender

RUN = "ab" * 16


def mixed(digest, value):
    """Any lost, repeated or swapped value changes all that follows."""
    return (digest * 31 + value + 1) % 1_000_003


class DigestNode:
    inbox = None
    digest = 0

    def receive(self, message):
        if message.kind is Kind.OPEN:
            if self.inbox is None or self.inbox.done < message.sequence:
                self.inbox = Inbox(message.sequence, message.count("window"))
                self.digest = int(message.arrays.get("checkpoint/digest", 0))
        elif message.kind is Kind.PING:
            state = self.inbox.state() if self.inbox else {"done": None}
            return [encode(Message(Kind.STATE, RUN, message.sequence, state))]
        elif self.inbox and (repeated := self.inbox.accept(message)):
            return [repeated]
        return []

    def work(self):
        if not (self.inbox and (request := self.inbox.due())):
            return []
        self.digest = mixed(self.digest, request.fields["value"])
        fields = {"digest": self.digest, "checkpoint": request.fields["checkpoint"]}
        state = {"checkpoint/digest": np.array(self.digest)}
        reply = encode(Message(Kind.ESTIMATES, RUN, request.sequence, fields, state))
        self.inbox.complete(reply)
        return [reply]


@settings(max_examples=300)
@given(
    seed=st.integers(0, 2**32),
    window=st.integers(1, 6),
    checkpoint_every=st.sampled_from([1, 3, 10, 1000]),
    faults=st.tuples(*[st.sampled_from([0, 0.1, 0.4])] * 3),
    restarts=st.integers(0, 4),
)
def test_each_request_takes_effect_once_and_in_order(
    seed, window, checkpoint_every, faults, restarts
):
    chance, (drop, repeat, reorder), kept = random.Random(seed), faults, {}
    sender, node = Sender(RUN, {}, window, kept), DigestNode()
    to_node, to_sender, digests, total = [], [], [], 30

    def carried(queue):
        if not queue:
            return None
        place = chance.randrange(len(queue)) if chance.random() < reorder else 0
        frame = queue[place] if chance.random() < repeat else queue.pop(place)
        return None if chance.random() < drop else decode(frame)

    for _ in range(50_000):
        if sender.submitted < total and chance.random() < 0.3:
            due = (sender.submitted + 1) % checkpoint_every == 0
            sender.submit(Kind.SAMPLES, {"value": sender.submitted, "checkpoint": due}, {})
        sender.tick(0.01)
        to_node += sender.outgoing()
        if message := carried(to_node):
            to_sender += node.receive(message)
        if chance.random() < 0.7:
            to_sender += node.work()
        if message := carried(to_sender):
            digests += [reply.fields["digest"] for reply in sender.receive(message)]
        if restarts and chance.random() < 0.02:
            node, restarts = DigestNode(), restarts - 1
        assert len(kept) <= sender.submitted - sender.answered + checkpoint_every
        if len(digests) == total:
            break
    expected = [0]
    for value in range(total):
        expected.append(mixed(expected[-1], value))
    assert digests == expected[1:]


def test_a_slow_node_is_pinged_but_sent_nothing_twice():
    sender, node = Sender(RUN, {}, 2, {}), DigestNode()
    for value in range(5):
        sender.submit(Kind.SAMPLES, {"value": value}, {})
    kinds = []
    for _ in range(1000):
        sender.tick(0.01)
        for message in map(decode, sender.outgoing()):
            kinds.append(message.kind)
            for answer in node.receive(message):
                sender.receive(decode(answer))
    assert kinds.count(Kind.SAMPLES) == 2
    assert sender.silent_s < 1 < 9 < sender.stalled_s


def test_a_late_answer_to_a_ping_makes_nothing_be_sent_twice():
    """On a busy machine, replies free the window between a ping and its answer."""
    sender, node = Sender(RUN, {}, 2, {}), DigestNode()
    for value in range(40):
        sender.submit(Kind.SAMPLES, {"value": value, "checkpoint": False}, {})
    to_node, sequences = sender.outgoing(), []
    while sender.answered < 40:
        sender.tick(0.05)
        to_sender = []
        for message in map(decode, to_node + sender.outgoing()):
            sequences += [message.sequence] * (message.kind is Kind.SAMPLES)
            to_sender += node.receive(message) + node.work()
        to_node = []
        for frame in to_sender:
            sender.receive(decode(frame))
            to_node += sender.outgoing()
    assert (sequences, sender.resent) == (list(range(40)), 0)


def test_time_counts_only_while_a_reply_is_owed():
    sender = Sender(RUN, {}, 2, {})
    sender.tick(100)
    assert (sender.silent_s, sender.stalled_s) == (0, 0)
