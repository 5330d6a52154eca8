"""The scenario's `[link]` table."""

from typing import Annotated

from pydantic import Field

from estimator_node.protocol.parts import LEAST_MESSAGE_BYTES
from plant_models.parameters import Positive, Section


class Link(Section):
    """`[link]`: how samples travel to the node, and how long to wait for it."""

    block_samples: Annotated[int, Field(ge=1, le=100_000)] | None = None
    blocks_in_flight: Annotated[int, Field(ge=1, le=64)] = 4
    estimates_every: Annotated[int, Field(ge=1, le=100_000)] = 1
    """Only the last of each so many samples has its estimates sent back and recorded."""
    connect_timeout_s: Positive = 5.0
    dead_timeout_s: Positive = 15.0
    slow_timeout_s: Positive = 300.0
    max_message_bytes: Annotated[int, Field(ge=LEAST_MESSAGE_BYTES)] | None = None
    """The broker's limit on a packet. Larger frames go in parts, in both directions."""
