"""The node's computation in this process, with no broker: for sweeps and debuggers."""

import asyncio

from estimator_node.job import Catalogue, Job
from estimator_node.protocol.frames import Arrays, Kind, Message
from estimator_node.settings import JobSettings
from orchestrator.link.base import NodeLink


class LocalLink(NodeLink):
    def __init__(self, settings: JobSettings, catalogue: Catalogue) -> None:
        self._job = Job(settings, catalogue)

    def submit(self, kind: Kind, arrays: Arrays) -> None:
        self.on_reply(self._job.answer(Message(kind, "", arrays=arrays)))

    @property
    def owed(self) -> int:
        return 0

    async def wait(self) -> None:
        await asyncio.sleep(0)
