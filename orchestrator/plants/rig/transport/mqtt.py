"""The link to a rig that publishes its frames to an MQTT broker."""

from orchestrator.plants.channels import Table
from orchestrator.plants.rig.command.frame import CommandFrame
from orchestrator.plants.rig.receive.clocks import Arrival
from orchestrator.plants.rig.transport.mqtt_client import MqttClient
from orchestrator.plants.rig.transport.pumped_link import PumpedLink
from orchestrator.plants.rig.transport.pumps.base import Event
from orchestrator.plants.rig.transport.pumps.mqtt import Destination
from orchestrator.plants.rig.transport.pumps.process import PumpProcess
from orchestrator.plants.rig.url import RigUrl
from orchestrator.plants.rig.wire.frame_layout import FrameLayout
from plant_models.errors import RunError


class MqttLink(PumpedLink):
    """Each message is read as a datagram would be."""

    def __init__(
        self, url: RigUrl, layout: FrameLayout, commands: CommandFrame | None, gather_s: float
    ) -> None:
        super().__init__(url, layout, commands)
        self._will: bytes | None = None
        self._never_heard = (
            f"nothing was published to {url.path}; check the topic, and that the broker lets us "
            "read it. A retained message does not count"
        )
        if refusal := self._open(PumpProcess("mqtt"), url.broker, url.path, gather_s):
            raise RunError(f"{url.label}: cannot subscribe there: {refusal}")

    def _samples_in(self, events: list[Event], now_s: float) -> list[Arrival]:
        arrivals: list[Arrival] = []
        for kind, at_s, _, payload in events:
            if kind == "data":
                arrivals += self._decoder.datagrams(payload, at_s)
            elif kind in ("up", "down"):
                self._counters["reconnections"] += kind == "up"
                self._down = payload
        return arrivals

    def _destination(self, safe: Table) -> Destination:
        if self._will is None:
            # VILLASnode drops a message with an old number, but takes 0 for a restart.
            (self._will,) = self._frames(safe[None], 0)
        return self._url.command_topic, self._will

    def _send_without_pump(self, frame: bytes, destination: Destination) -> None:
        """The broker has sent the will, unless it has only just started."""
        client = MqttClient(self._url.broker)
        client.connect()
        try:
            client.publish_surely(destination[0], frame)
        finally:
            client.close()
