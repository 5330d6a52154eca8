"""Choose the way to the node, and start what it needs."""

import contextlib
import os
from collections.abc import AsyncIterator, Sequence
from typing import Self

from estimator_node.balancer.controllers import Controllers
from estimator_node.estimators.registry import Registry
from estimator_node.mqtt.address import parse_broker
from estimator_node.plugins import is_file_name, is_only_here
from estimator_node.protocol.frames import Kind, Message
from estimator_node.protocol.topics import checked_node_name
from estimator_node.settings import JobSettings
from orchestrator.link.base import NodeLink
from orchestrator.link.helpers import Helper, start_broker, start_node
from orchestrator.scenario.model import Scenario
from plant_models.errors import InputError

_PHASES = "abc"


def check_installed(scenario: Scenario) -> None:
    """Refuse a misspelt estimator or controller, without loading any."""
    names = [*scenario.estimator.names, *scenario.estimator.options]
    Registry(name for name in names if ":" not in name and not is_file_name(name))
    for name in filter(is_file_name, scenario.estimator.names):
        if not os.path.isfile(name):  # noqa: PTH113  (it never raises)
            raise InputError(f"estimator {name!r}: no such file")
    if scenario.balancer and ":" not in scenario.balancer.controller:
        Controllers([scenario.balancer.controller])


class LinkOpener:
    """Entering it starts the helper processes, so that they load while the plant does."""

    def __init__(
        self,
        scenario: Scenario,
        run: str,
        broker: str | None,
        node: str | Sequence[str] | None,
        in_process: bool,
    ) -> None:
        """`node` may name one for each leg."""
        names = [node] if isinstance(node, str) else list(node or ())
        if in_process and (broker or names):
            raise InputError("a run in this process uses no broker and no node")
        if names and broker is None:
            raise InputError(
                f"node {names[0]!r} needs the broker that it listens on: give --broker"
            )
        if len(names) not in (0, 1, phases := scenario.converter.phases):
            raise InputError(
                f"{len(names)} nodes are named, but converter.phases is {phases}: "
                "name one node, or one for each leg"
            )
        self._estimators = scenario.estimator.names
        self._controllers = [scenario.balancer.controller] if scenario.balancer else []
        for name in filter(is_only_here, [*self._estimators, *self._controllers]):
            if broker is not None:
                raise InputError(
                    f"{name} exists only in this process, so no node can import it: "
                    "put it into a module, or give no broker"
                )
            in_process = True
        self._scenario, self._run, self._url, self._in_process = scenario, run, broker, in_process
        self._address = None if broker is None else parse_broker(broker)
        self._starts_node = not (names or in_process)
        self.nodes = list(map(checked_node_name, names)) or [f"run-{run[:12]}"]
        if not names:  # another host's node may have others installed
            check_installed(scenario)
        self._own_broker: Helper | None = None
        self._own_node: Helper | None = None

    @property
    def broker(self) -> str | None:
        """Its URL, with no secret in it."""
        return str(self._address) if self._address else None

    def __enter__(self) -> Self:
        if self._starts_node:
            self._own_node = start_node(self.nodes[0], self._estimators, self._controllers)
            self._own_broker = start_broker() if self._url is None else None
        return self

    def __exit__(self, *_: object) -> None:
        for helper in filter(None, (self._own_node, self._own_broker)):  # the node would complain
            helper.stop()

    @contextlib.asynccontextmanager
    async def link(
        self, job: JobSettings, *, live: bool
    ) -> AsyncIterator[tuple[NodeLink, Message]]:
        """The link, and the node's first report, which shows that it has accepted the job."""
        if self._in_process:
            from orchestrator.embedding.catalogue import catalogue_naming
            from orchestrator.link.local import LocalLink

            local = LocalLink(job, catalogue_naming(self._estimators, self._controllers))
            with contextlib.closing(local):
                yield local, await local.exchange(Kind.REPORT, {})
            return
        from orchestrator.link.legs import LegLink, SplitLink
        from orchestrator.link.remote import RemoteLink

        if self._own_broker:
            self._url = (await self._own_broker.ready())["url"]
        assert self._url is not None
        address = self._address = self._address or parse_broker(self._url)
        if self._own_node:
            self._own_node.tell(self._url)
        helpers = list(filter(None, (self._own_broker, self._own_node)))
        stack = contextlib.AsyncExitStack()

        async def connect(node: str, run: str, own: JobSettings) -> NodeLink:
            link = RemoteLink(address, node, run, own, self._scenario.link, helpers, patient=live)
            await stack.enter_async_context(link.connected())
            return link

        async with stack:
            if len(self.nodes) == 1:
                link = await connect(self.nodes[0], self._run, job)
            else:
                legs = []
                for phase, node in zip(_PHASES, self.nodes, strict=True):
                    if places := job.legs.get(phase):  # a recording may lack a leg
                        # To nodes and viewers it is a run of its own, whose id ends in its phase.
                        own = await connect(node, self._run[:-1] + phase, job.of_leg(phase))
                        legs.append(LegLink(phase, node, places, own))
                link = SplitLink(legs)
            if self._own_node:
                await self._own_node.ready()
            yield link, await link.exchange(Kind.REPORT, {})
