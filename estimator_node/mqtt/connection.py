"""A connection to a broker that mends itself."""

import asyncio
import contextlib
import math
import random
import time
from collections.abc import AsyncIterator, Callable, Sequence

import aiomqtt
from aiomqtt.exceptions import MqttConnectError

from estimator_node.mqtt.address import BrokerAddress
from estimator_node.mqtt.client import DirectClient, OnMessage
from plant_models.errors import RunError

_FIRST_RETRY_S = 0.05
_LAST_RETRY_S = 1.0
_MAX_REFUSALS = 5
_NOT_YET = "Server unavailable"  # as a broker says while it starts, or is full


class _RefusedError(RunError):
    """The broker is there and says no, so trying again is unlikely to help."""


def _without_dots(topic: str) -> str:
    return topic.replace(".", "~")  # no node's name holds a tilde


class Connection:
    """Messages sent while it is down are dropped and counted; the protocol repeats them.

    Some brokers cannot carry a dot in a topic: NATS before 2.10 refuses it, and RabbitMQ turns it
    into a slash. So it listens to both spellings of a topic, and where it finds such a broker it
    writes a tilde for each dot.

    A `patient` one waits for a broker that is not there yet, where another gives up after
    `timeout_s`. The broker publishes the `will` if the connection breaks.
    """

    def __init__(
        self,
        address: BrokerAddress,
        topics: Sequence[str],
        on_message: OnMessage,
        *,
        timeout_s: float = 5.0,
        on_change: Callable[[str], None] = lambda _: None,
        patient: bool = False,
        will: aiomqtt.Will | None = None,
        takes_retained: bool = False,
    ) -> None:
        self._patient, self._will, self._takes_retained = patient, will, takes_retained
        self.address, self._topics, self._timeout_s = address, topics, timeout_s
        self._on_message, self._on_change = on_message, on_change
        self._client: DirectClient | None = None
        self._dotted = [topic for topic in topics if "." in topic]
        self._avoids_dots = False
        self._settled, self._failed = asyncio.Event(), asyncio.Event()
        self.trouble: str | None = "not yet connected"
        """Why it is down, while it is."""
        self.failure: RunError | None = None
        """Why it has given up, once it has."""
        self.reconnects = 0
        self.dropped = 0

    @contextlib.asynccontextmanager
    async def kept_up(self) -> AsyncIterator[None]:
        """Connect, or raise the reason. Then reconnect whenever needed."""
        if isinstance(asyncio.get_running_loop(), getattr(asyncio, "ProactorEventLoop", ())):
            raise RunError("on Windows, run this on asyncio.SelectorEventLoop")
        keeper = asyncio.create_task(self._keep())
        try:
            await self._settled.wait()
            if self.failure:
                raise self.failure
            yield
        finally:
            while not keeper.done():  # before Python 3.12, wait_for can swallow a cancellation
                keeper.cancel()
                await asyncio.wait([keeper], timeout=0.5)

    async def given_up(self) -> RunError:
        """Wait until the broker has refused us too often, and return its reason."""
        await self._failed.wait()
        assert self.failure is not None
        return self.failure

    def send(self, topic: str, payload: bytes, qos: int = 0, *, retain: bool = False) -> None:
        if self._avoids_dots:
            topic = _without_dots(topic)
        if self._client is None or not self._client.send(topic, payload, qos, retain=retain):
            self.dropped += 1

    def _receive(self, topic: str, payload: bytes) -> None:
        for dotted in self._dotted:
            self._avoids_dots |= topic.startswith(dotted.replace(".", "/").rstrip("+"))
        self._on_message(topic, payload)

    async def _subscribe(self, client: DirectClient) -> None:
        async def granted(topic: str) -> bool:
            return not any(getattr(code, "is_failure", 0) for code in await client.subscribe(topic))

        for topic in self._topics:
            as_given = await granted(topic)
            respelt = topic in self._dotted and await granted(_without_dots(topic))
            if not (as_given or respelt):
                raise _RefusedError(f"the broker {self.address} refused a subscription to {topic}")
            self._avoids_dots |= not as_given

    async def _keep(self) -> None:
        deadline_s = math.inf if self._patient else time.monotonic() + self._timeout_s
        pause_s, refusals = _FIRST_RETRY_S, 0
        while True:
            try:
                await self._serve_once()
                pause_s, refusals = _FIRST_RETRY_S, 0
            except RunError as error:
                is_news, self.trouble = str(error) != self.trouble, str(error)
                refusals += isinstance(error, _RefusedError)
                first_try_over = refusals or time.monotonic() + pause_s > deadline_s
                if refusals >= _MAX_REFUSALS or (first_try_over and not self._settled.is_set()):
                    self.failure = error
                    self._settled.set()
                    self._failed.set()
                    return
                if is_news and (self._patient or self._settled.is_set()):
                    self._on_change(f"{error}; trying again")
            await asyncio.sleep(pause_s * random.uniform(0.5, 1))  # so that clients spread out
            pause_s = min(2 * pause_s, _LAST_RETRY_S)

    async def _serve_once(self) -> None:
        """Connect, subscribe, and return when the connection breaks."""
        client = DirectClient(
            self.address,
            self._receive,
            self._timeout_s,
            self._will,
            takes_retained=self._takes_retained,
        )
        try:
            async with client:
                await self._subscribe(client)
                if self._settled.is_set():
                    self.reconnects += 1
                    self._on_change(f"connected to {self.address} again")
                self._client, self.trouble = client, None
                self._settled.set()
                await client.lost()
                self.trouble = f"lost the connection to the broker {self.address}"
                self._on_change(self.trouble)
        except (aiomqtt.MqttError, ValueError) as error:
            raise self._explained(error) from error
        finally:
            self._client = None
            client.abort()

    def _explained(self, error: BaseException) -> RunError:
        if isinstance(error, MqttConnectError):
            kind = RunError if str(error.rc) == _NOT_YET else _RefusedError
            return kind(f"the broker {self.address} refused the connection: {error.rc}")
        if "[SSL" in str(error) and "EOF" not in str(error):
            return _RefusedError(f"TLS with the broker {self.address} failed: {error}")
        if "timed out" in str(error):
            return RunError(f"the broker {self.address} gave no answer in {self._timeout_s:g} s")
        if "without an answer" in str(error) or "reset" in str(error):
            error = RunError(f"{error}; does it expect mqtts:// or a client certificate?")
        return RunError(f"cannot reach the broker {self.address}: {error}")
