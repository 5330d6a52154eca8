"""One line of `mmc-hil check`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Figure:
    name: str
    value: str
    warning: str | None = None
    of_our_control: bool = False
    """Whether the warning holds only under the built-in control, which another plant lacks."""
