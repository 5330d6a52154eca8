"""The pump of a rig that publishes to an MQTT broker."""

import time
from collections import deque

from orchestrator.plants.rig.transport.mqtt_client import MqttClient
from orchestrator.plants.rig.transport.pumps.base import Event, Pump, serve

Destination = tuple[str, bytes]
"""The commands' topic, and the frame that the broker publishes there if we vanish."""

_MAX_HELD_MESSAGES = 2**16
_CONNECTING_S = 1.0  # until then, it is no fault that a command cannot leave


class MqttPump(Pump):
    """Commands have a connection of their own, whose last will is the safe values.

    A will is given on connecting, and the frame's variant is not known before the first sample.
    """

    def __init__(self, broker: str, topic: str, gather_s: float) -> None:
        super().__init__()
        self._broker, self._gather_s = broker, gather_s
        self._messages: deque[bytes] = deque(maxlen=_MAX_HELD_MESSAGES)
        self._samples = MqttClient(broker, topic, self._messages.append)
        self._commands: MqttClient | None = None
        self._commands_since_s = 0.0

    def open(self) -> None:
        self._samples.connect()

    def receive(self) -> None:
        trouble, drained_s = None, time.perf_counter()
        while True:
            time.sleep(self._gather_s)
            at_s, drained_s = drained_s, time.perf_counter()
            frames = [self._messages.popleft() for _ in range(len(self._messages))]
            events: list[Event] = [("data", at_s, None, frames)] if frames else []
            if (now := self._samples.trouble) != trouble:
                trouble = now
                events.append(("down" if trouble else "up", at_s, None, trouble))
            self.post(drained_s, events, sum(map(len, frames)))

    def send(self, frame: bytes, destination: Destination, expires_s: float) -> None:
        if self._commands is None:
            self._commands = MqttClient(self._broker, will=destination)
            self._commands.connect_soon()
            self._commands_since_s = time.perf_counter()
        if (
            not self._commands.trouble
            or time.perf_counter() > self._commands_since_s + _CONNECTING_S
        ):
            self._commands.publish_while_fresh(destination[0], frame, expires_s)

    def send_last(self, frame: bytes, destination: Destination) -> None:
        assert self._commands is not None
        self._commands.publish_surely(destination[0], frame)
        self._commands.close()


if __name__ == "__main__":
    serve(MqttPump)
