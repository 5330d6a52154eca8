"""An alarm's memory: it is raised and cleared only by conditions that last."""

from estimator_node.kernels import Record, kernel, record_type

LATCH = record_type(
    "active",
    "streak",  # for how many samples the condition for a change has held
    "raise_after",
    "clear_after",
    "changed",  # whether the latest sample raised or cleared it
    "value",
    "limit",
)


@kernel
def judge(latch: Record, bad: bool, good: bool, value: float, limit: float) -> int:
    """Take one sample's verdict, which may be neither. Returns 1 if the alarm changes."""
    if not (good if latch.active else bad):
        latch.streak = 0
        return 0
    latch.streak += 1
    if latch.streak < (latch.clear_after if latch.active else latch.raise_after):
        return 0
    latch.active, latch.streak, latch.changed = 1 - latch.active, 0, 1
    latch.value, latch.limit = value, limit
    return 1
