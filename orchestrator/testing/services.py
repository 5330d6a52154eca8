"""A broker and a node as real processes, which a test can kill and start again."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Self

from orchestrator.link.helpers import Helper, start_broker, start_node


class _Service(ABC):
    _helper: Helper | None = None

    @abstractmethod
    async def start(self) -> None:
        """Start its process, and wait until it is ready."""

    def kill(self) -> None:
        """End its process with no warning."""
        helper, self._helper = self._helper, None
        if helper:
            helper.stop()

    async def __aenter__(self) -> Self:
        try:
            await self.start()
        except BaseException:
            self.kill()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        self.kill()


class Broker(_Service):
    """The embedded broker, on a free port of loopback."""

    url = ""

    async def start(self) -> None:
        """Start it, or start it afresh on the same port."""
        self.kill()
        self._helper = start_broker(int(self.url.rpartition(":")[2] or 0))
        self.url = (await self._helper.ready())["url"]


class Node(_Service):
    """A node that offers the installed estimators and controllers, and these `module:Class`es."""

    def __init__(
        self,
        broker: str,
        name: str = "test",
        *,
        estimators: Sequence[str] = (),
        controllers: Sequence[str] = (),
    ) -> None:
        self.broker, self.name = broker, name
        self._estimators, self._controllers = estimators, controllers

    async def start(self) -> None:
        """Start it, or start it afresh with nothing remembered."""
        self.kill()
        self._helper = start_node(self.name, self._estimators, self._controllers)
        self._helper.tell(self.broker)
        await self._helper.ready()
