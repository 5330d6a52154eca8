"""The node's computation in this process, with no broker: for sweeps and debuggers."""

import time

from estimator_node.job import Catalogue, warmed_job
from estimator_node.protocol.frames import Arrays, Kind, Message
from estimator_node.protocol.thinning import thinned_reply
from estimator_node.settings import JobSettings
from orchestrator.link.base import NodeLink, Reply
from plant_models.errors import USERS_FAILURES, InputError, RunError, error_text


class LocalLink(NodeLink):
    """It answers each request as it is submitted."""

    def __init__(self, settings: JobSettings, catalogue: Catalogue) -> None:
        super().__init__()
        self._job = warmed_job(settings, catalogue)

    def submit(self, kind: Kind, arrays: Arrays) -> None:
        if self._failure is None:
            try:
                first = self._job.done
                message = self._job.answer(Message(kind, "", arrays=arrays))
                message = thinned_reply(message, first, self._every)
                self._replies.append(Reply(message, time.perf_counter()))
            except USERS_FAILURES as error:  # as with a real node, it takes the place of the reply
                if isinstance(error, InputError | RunError):
                    self._failure = error
                else:
                    self._failure = RunError(error_text(error))
                    self._failure.__cause__ = error

    def close(self) -> None:
        self._job.close()

    async def wait(self) -> None:
        """Whatever is owed is already here."""
