"""Open the rig that a URL names."""

import contextlib
from collections.abc import AsyncIterator

from orchestrator.plants.base import Plant
from orchestrator.plants.rig.command.frame import CommandFrame
from orchestrator.plants.rig.command.governor import Governor
from orchestrator.plants.rig.command.sender import CommandSender
from orchestrator.plants.rig.link import RigLink
from orchestrator.plants.rig.plant import RigPlant
from orchestrator.plants.rig.transport.network import TcpLink, UdpLink
from orchestrator.plants.rig.url import RigUrl, parse_url
from orchestrator.plants.rig.wire.frame_layout import FrameLayout
from orchestrator.scenario.model import Scenario
from plant_models.errors import InputError

_GATHER_S = 0.002


@contextlib.asynccontextmanager
async def open_rig(url: str, scenario: Scenario, *, allow_commands: bool) -> AsyncIterator[Plant]:
    """Receive from now on. However the block is left, a commanded rig gets its safe values."""
    parts = rig_parts(url, scenario, allow_commands=allow_commands)
    # Closing awaits nothing, so that a second cancellation cannot keep the safe values back.
    with contextlib.closing(RigPlant(*parts)) as plant:
        yield plant


def rig_parts(
    url: str, scenario: Scenario, *, allow_commands: bool
) -> tuple[RigUrl, Scenario, FrameLayout, RigLink, CommandSender | None]:
    """The arguments of `RigPlant`, with the link open."""
    rig, balancer = parse_url(url, scenario.rig), scenario.balancer
    layout = FrameLayout(scenario, rig.settings, rig.label)
    frame = CommandFrame(scenario, rig.settings, layout.map.arms) if allow_commands else None
    if frame:
        _check_commands(frame, scenario)
    link: RigLink
    gather_s = min(_GATHER_S, balancer.period_s) if balancer else _GATHER_S
    if rig.scheme == "rio":
        from orchestrator.plants.rig.transport.rio import RioLink

        link = RioLink(rig, layout, frame)
    elif rig.broker:
        from orchestrator.plants.rig.transport.mqtt import MqttLink

        link = MqttLink(rig, layout, frame, gather_s)
    else:
        link = (UdpLink if rig.scheme == "udp" else TcpLink)(rig, layout, frame, gather_s)
    sender = None
    if frame is not None:
        sender = CommandSender(link, frame, Governor(frame, rig.settings.max_command_hz))
    return rig, scenario, layout, link, sender


def _check_commands(frame: CommandFrame, scenario: Scenario) -> None:
    if frame.carries("modulator") and frame.number_place is None:
        raise InputError(
            "rig.commands: references and gates need `command`, whose 0 hands the modulator back"
        )
    balances_itself = frame.carries("estimates") and not frame.has("signed_offset")
    if scenario.balancer and not balances_itself:
        for name in ("level_adjustment", *frame.names_by_key["signed_offset"]):
            if name not in frame.places:
                raise InputError(f"rig.commands: the balancer sets {name}, which is not there")
