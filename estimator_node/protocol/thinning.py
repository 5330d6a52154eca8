"""`link.estimates_every`: replies that hold the estimates of every K-th sample only."""

from dataclasses import replace

from estimator_node.protocol.frames import Arrays, Kind, Message
from estimator_node.protocol.payloads import ESTIMATES_PREFIX
from plant_models.clock import period_ends

EVERY = "every"
"""The field by which a request asks for it, and a reply says that it was done."""


def thinned(arrays: Arrays, first: int, every: int) -> Arrays:
    """Of a block from sample `first`. Commands and a checkpoint stay whole."""
    rows = period_ends(first, every)
    return {
        name: array[rows] if name.startswith(ESTIMATES_PREFIX) and array.ndim else array
        for name, array in arrays.items()
    }


def thinned_reply(reply: Message, first: int, every: int) -> Message:
    """One that is thinned already stays as it is."""
    if every <= 1 or reply.kind is not Kind.ESTIMATES or EVERY in reply.fields:
        return reply
    fields = {**reply.fields, EVERY: every}
    return replace(reply, fields=fields, arrays=thinned(reply.arrays, first, every))
