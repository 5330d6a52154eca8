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
from orchestrator.plants.rig.url import parse_url
from orchestrator.plants.rig.wire.frame_layout import FrameLayout
from orchestrator.scenario.model import Scenario
from plant_models.errors import InputError

_GATHER_S = 0.002


@contextlib.asynccontextmanager
async def open_rig(url: str, scenario: Scenario, *, allow_commands: bool) -> AsyncIterator[Plant]:
    """Receive from now on. However the block is left, a commanded rig gets its safe values."""
    rig, balancer = parse_url(url, scenario.rig), scenario.balancer
    layout = FrameLayout(scenario, rig.settings, rig.label)
    frame = CommandFrame(scenario, rig.settings, layout.map.arms) if allow_commands else None
    if frame and balancer:
        for name in ("level_adjustment", *frame.offset_names):
            if name not in frame.places:
                raise InputError(f"rig.commands: the balancer sets {name}, which is not there")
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
        stale_after_s = max(balancer.stale_after_s, 2 * balancer.period_s) if balancer else None
        governor = Governor(frame, rig.settings.max_command_hz, stale_after_s)
        sender = CommandSender(link, frame, governor)
    # Closing awaits nothing, so that a second cancellation cannot keep the safe values back.
    with contextlib.closing(RigPlant(rig, scenario, layout, link, sender)) as plant:
        yield plant
