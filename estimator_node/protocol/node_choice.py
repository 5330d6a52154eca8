"""A run takes its estimates from one process, even if several nodes answer to the name.

Each message of a node names its `instance`. The first to answer is chosen. One that is heard
beside it is a namesake, and is never used. One that is heard only when the chosen one has fallen
silent is that node restarted, and takes its place.
"""

from estimator_node.protocol.frames import Kind, Message
from plant_models.errors import RunError

INSTANCE = "instance"
UNNAMED = ""
"""The instance of a node of the first release, which names none."""

_GONE_AFTER_S = 1.0  # no node restarts faster
_MAX_INSTANCES = 16
_REMEMBERED_REPLIES = 256


class NodeChoice:
    """Decides whose messages count."""

    def __init__(self) -> None:
        self.chosen: str | None = None
        self.namesakes: list[str] = []
        self._chosen_ping = 0  # the last ping that the chosen one answered
        self._newcomers: dict[str, int] = {}  # the first ping that each answered
        self._compute_us: dict[int, object] = {}
        self._repeats_before = 0

    def address(self) -> dict[str, str]:
        """The fields that tell all other instances to keep out of the run."""
        return {} if self.chosen is None else {INSTANCE: self.chosen}

    def expect_repeats(self, before: int) -> None:
        """A resumed node will compute these requests afresh."""
        self._repeats_before = before

    def admits(self, message: Message, silent_s: float) -> bool:
        """`silent_s` is how long the chosen one has left pings unanswered."""
        instance = str(message.fields.get(INSTANCE, UNNAMED))[:100]
        if self.chosen is None:
            self.chosen = instance
        if instance != self.chosen and not self._succeeds(instance, message, silent_s):
            return False
        if message.kind is Kind.STATE:
            self._chosen_ping = max(self._chosen_ping, message.sequence)
            for newcomer, ping in list(self._newcomers.items()):
                if ping <= self._chosen_ping:
                    self._note_namesake(newcomer)
        elif instance == UNNAMED and message.kind is Kind.ESTIMATES:
            self._refuse_two_unnamed(message)
        return True

    def _succeeds(self, instance: str, message: Message, silent_s: float) -> bool:
        if instance in self.namesakes:
            return False
        # A restarted node knows nothing of the run, so it can only answer pings.
        if message.kind is not Kind.STATE or message.sequence <= self._chosen_ping:
            self._note_namesake(instance)
            return False
        if silent_s < _GONE_AFTER_S:
            if len(self._newcomers) < _MAX_INSTANCES:
                self._newcomers.setdefault(instance, message.sequence)
            return False
        self.chosen = instance
        self._newcomers.clear()
        return True

    def _note_namesake(self, instance: str) -> None:
        self._newcomers.pop(instance, None)
        if len(self.namesakes) < _MAX_INSTANCES:
            self.namesakes.append(instance)

    def _refuse_two_unnamed(self, reply: Message) -> None:
        """A repeated reply is a copy, so one that took another time came from another node."""
        if reply.sequence < self._repeats_before:
            return
        compute_us = reply.fields.get("compute_us")
        if self._compute_us.setdefault(reply.sequence, compute_us) != compute_us:
            raise RunError(
                "two nodes answer to this name, and are of a release that cannot tell them apart; "
                "stop one, or give it another --name"
            )
        self._compute_us.pop(reply.sequence - _REMEMBERED_REPLIES, None)
