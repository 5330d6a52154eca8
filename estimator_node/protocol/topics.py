"""MQTT topics: mmc-hil/v1/CHANNEL/NODE/RUN."""

import re
from typing import Literal

from plant_models.errors import InputError

Channel = Literal[
    "requests", "replies", "alarms", "summary", "status", "waveforms", "records", "node"
]


def topic(channel: Channel, node: str = "+", run: str = "+") -> str:
    return f"mmc-hil/v1/{channel}/{node}/{run}"


def node_status_topic(node: str = "+") -> str:
    """A dot is always a tilde here: a will is given before we know if the broker can carry dots."""
    return topic("node", node.replace(".", "~"), "status")


def checked_node_name(name: str) -> str:
    """A name becomes one level of a topic, so it must hold no separator or wildcard."""
    if not re.fullmatch(r"[\w.-]{1,64}", name):
        raise InputError(
            f"the node's name {name!r} must be 1 to 64 letters, digits, dots, dashes or underscores"
        )
    return name
