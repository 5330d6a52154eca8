"""A threaded MQTT client for a rig's frames, shared by the pump and the emulator."""

import math
import socket
import threading
import time
import uuid
from collections.abc import Callable

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from estimator_node.mqtt.address import parse_broker

_KEEPALIVE_S = 2  # the broker publishes a will after one and a half times this
_OPEN_TIMEOUT_S = 10.0
_PARTING_S = 2.0
_PROBE_TOPIC = "mmc-hil/probe"
_PROBE_PATIENCE_S = 0.5  # the answer to a probe is lost with its connection


class MqttClient:
    """Subscribes to `topic`, if there is one, and connects again whenever it has to."""

    def __init__(
        self,
        broker: str,
        topic: str | None = None,
        on_frame: Callable[[bytes], None] = lambda _: None,
        will: tuple[str, bytes] | None = None,
    ) -> None:
        self._address = address = parse_broker(broker)
        self._topic, self._on_frame = topic, on_frame
        self.trouble: str | None = "the broker gave no answer"
        """Why it is not ready, while it is not."""
        self._answered, self._ready = threading.Event(), threading.Event()
        self._client = client = Client(CallbackAPIVersion.VERSION2, f"mmchil{uuid.uuid4().hex:.17}")
        client.username_pw_set(address.username, address.password)
        if address.tls:
            client.tls_set_context(address.tls)
        if will:
            client.will_set(*will)
        client.reconnect_delay_set(0.1, 1)  # type: ignore[arg-type]  # fractions work too
        client.on_connect, client.on_subscribe = self._connected, self._subscribed
        client.on_disconnect, client.on_message = self._disconnected, self._message
        client.on_unsubscribe = self._probe_answered
        self._waiting: tuple[str, bytes, float] | None = None
        self._probed_s = -math.inf
        self._turn = threading.Lock()

    def connect(self) -> None:
        """Wait until it is ready, or raise `OSError` with the reason."""
        self._client.connect(self._address.host, self._address.port, _KEEPALIVE_S)
        self._client.loop_start()
        self._answered.wait(_OPEN_TIMEOUT_S)
        if trouble := self.trouble:
            self.close()
            raise OSError(trouble)

    def connect_soon(self) -> None:
        self._client.connect_async(self._address.host, self._address.port, _KEEPALIVE_S)
        self._client.loop_start()

    def publish(self, topic: str, frame: bytes) -> None:
        """Neither retained nor queued for a later connection, so that no old frame acts."""
        if self.trouble or self._client.publish(topic, frame).rc:
            raise OSError(self.trouble or "the connection to the broker is lost")

    def publish_while_fresh(self, topic: str, frame: bytes, expires_s: float) -> None:
        """Publish once the broker has shown that it is awake, unless a newer frame has come.

        A frozen broker would deliver all that was sent to it when it woke, however old. This way it
        holds one frame at most. The probe is to leave a topic that we never joined, which any
        broker answers and none passes on.
        """
        if self.trouble:
            raise OSError(self.trouble)
        with self._turn:
            self._waiting, now_s = (topic, frame, expires_s), time.perf_counter()
            if now_s - self._probed_s < _PROBE_PATIENCE_S:
                return
            self._probed_s = now_s
        self._client.unsubscribe(_PROBE_TOPIC)

    def publish_surely(self, topic: str, frame: bytes) -> None:
        """Wait until the broker has the frame, or raise `OSError`."""
        with self._turn:
            self._waiting = None  # it must not follow this one
        self._ready.wait(_PARTING_S)
        receipt = self._client.publish(topic, frame, qos=1)
        if not receipt.rc:
            receipt.wait_for_publish(_PARTING_S)
        if receipt.rc or not receipt.is_published():
            raise OSError(self.trouble or "the broker gave no answer")

    def close(self) -> None:
        """The broker then drops the will."""
        self._client.disconnect()
        self._client.loop_stop()

    def _connected(
        self, client: Client, _data: object, _flags: object, code: ReasonCode, _: object
    ) -> None:
        if code.is_failure:
            self._settle(f"the broker refused the connection: {code}")
            return
        if isinstance(link := client.socket(), socket.socket):
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if self._topic is None:
            self._settle(None)
        else:
            client.subscribe(self._topic)

    def _subscribed(
        self, _client: Client, _data: object, _id: int, codes: list[ReasonCode], _: object
    ) -> None:
        refused = codes[0].is_failure
        self._settle(f"the broker refused a subscription to {self._topic}" if refused else None)

    def _probe_answered(self, client: Client, *_: object) -> None:
        with self._turn:
            waiting, self._waiting, self._probed_s = self._waiting, None, -math.inf
            if waiting and time.perf_counter() < waiting[2]:
                client.publish(waiting[0], waiting[1])

    def _disconnected(self, *_: object) -> None:
        if not self._answered.is_set():
            self._settle("the broker hung up; does it expect mqtts:// or a client certificate?")
        elif self.trouble is None:
            self._settle("the connection to the broker is lost")

    def _message(self, _client: Client, _data: object, message: MQTTMessage) -> None:
        if not message.retain:  # the broker kept that one from before we came
            self._on_frame(bytes(message.payload))

    def _settle(self, trouble: str | None) -> None:
        self.trouble = trouble
        self._answered.set()
        if trouble:
            self._ready.clear()
        else:
            self._ready.set()
