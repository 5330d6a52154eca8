"""Choose the way to the node, and start what it needs."""

import contextlib
import os
from collections.abc import AsyncIterator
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
        self, scenario: Scenario, run: str, broker: str | None, node: str | None, in_process: bool
    ) -> None:
        if in_process and (broker or node):
            raise InputError("a run in this process uses no broker and no node")
        if node is not None and broker is None:
            raise InputError(f"node {node!r} needs the broker that it listens on: give --broker")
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
        self._starts_node = node is None and not in_process
        self.node = f"run-{run[:12]}" if node is None else checked_node_name(node)
        if node is None:  # another host's node may have others installed
            check_installed(scenario)
        self._own_broker: Helper | None = None
        self._own_node: Helper | None = None

    @property
    def broker(self) -> str | None:
        """Its URL, with no secret in it."""
        return str(self._address) if self._address else None

    def __enter__(self) -> Self:
        if self._starts_node:
            self._own_node = start_node(self.node, self._estimators, self._controllers)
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
        from orchestrator.link.remote import RemoteLink

        if self._own_broker:
            self._url = (await self._own_broker.ready())["url"]
        assert self._url is not None
        self._address = self._address or parse_broker(self._url)
        if self._own_node:
            self._own_node.tell(self._url)
        helpers = list(filter(None, (self._own_broker, self._own_node)))
        link = RemoteLink(
            self._address, self.node, self._run, job, self._scenario.link, helpers, patient=live
        )
        async with link.connected():
            if self._own_node:
                await self._own_node.ready()
            yield link, await link.exchange(Kind.REPORT, {})
