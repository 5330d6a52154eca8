"""What a converter controller may command, and the plant's inputs that carry it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from orchestrator.scenario.model import Scenario
from plant_models.signals import SIGNALS, Signal, switching_signal

COMMANDS = {
    "reference": SIGNALS["reference"],
    "gates": SIGNALS["gates"],
    "levels": SIGNALS["levels"],
    "offset": replace(SIGNALS["signed_offset"], prefix="offset"),
    "signed_offset": SIGNALS["signed_offset"],
    "blocked": Signal("blocked", "converter", "<f8", ""),
}
"""By the key that a controller returns each under."""
# Ours are the modulator's own until the input named here hands them over.
_HAND_OVERS = {
    "reference": "use_external_references",
    "gates": "use_external_gates",
    "levels": "use_external_gates",
}
_NEEDED = {"references": ["reference"], "offsets": ["offset", "signed_offset"]}
_STATES = {"gates": (0, 1), "levels": (-1, 0, 1), "blocked": (0, 1)}
_OPTIONAL = {"references": ["offset", "signed_offset", "blocked"]}


class CommandError(ValueError):
    """A controller's commands make no sense. The text follows the controller's name."""


class Commands:
    """Checks what a controller returns, and names each value as the plant's input."""

    def __init__(self, scenario: Scenario, arms: Sequence[str]) -> None:
        assert scenario.controller is not None
        self._sets, converter = scenario.controller.sets, scenario.converter
        self._needed = _NEEDED.get(self._sets, [switching_signal(converter)])
        self._allowed = self._needed + _OPTIONAL.get(self._sets, ["blocked"])
        self._balancer = scenario.balancer is not None
        self._shapes = {key: each.shape(converter, arms) for key, each in COMMANDS.items()}
        self._columns = {key: each.columns(converter, arms) for key, each in COMMANDS.items()}
        self._inputs = {
            key: [f"external_{name}" if key in _HAND_OVERS else name for name in names]
            for key, names in self._columns.items()
        }
        self._first = True

    @property
    def needed_inputs(self) -> list[str]:
        """What a plant must take for this controller."""
        return [name for key in self._needed if key in _HAND_OVERS for name in self._inputs[key]]

    def check_keys(self, keys: Sequence[object], *, first: bool) -> None:
        for key in keys:
            if key not in self._allowed:
                raise CommandError(
                    f"gives {key!r}, but with controller.sets = {self._sets!r} "
                    f"it may give {', '.join(self._allowed)}"
                )
            if key == "signed_offset" and self._balancer:
                raise CommandError("gives signed_offset, which [balancer] sets too; give offset")
        if first and not any(key in keys for key in self._needed):
            raise CommandError(
                f"gives no {' or '.join(self._needed)}, though controller.sets is {self._sets!r}"
            )

    def as_inputs(self, returned: object) -> dict[str, float]:
        if not isinstance(returned, Mapping):
            raise CommandError(
                f"must return a dictionary such as {{{self._needed[0]!r}: ...}}, "
                f"not {type(returned).__name__}"
            )
        self.check_keys(list(returned), first=self._first)
        inputs: dict[str, float] = {}
        for key, given in returned.items():
            inputs.update(zip(self._inputs[key], self._numbers(key, given), strict=True))
            if self._first and key in _HAND_OVERS:
                inputs[_HAND_OVERS[key]] = 1.0
        self._first = False
        return inputs

    def _numbers(self, key: str, given: object) -> list[float]:
        try:
            array = np.asarray(given).astype(np.float64, casting="same_kind")
        except (TypeError, ValueError):
            raise CommandError(f"gives {key} as {given!r:.100}, not as numbers") from None
        if array.shape != self._shapes[key]:
            raise CommandError(f"gives {key} of shape {array.shape}, not {self._shapes[key]}")
        values: list[float] = array.ravel().tolist()
        states = _STATES.get(key)
        for name, value in zip(self._columns[key], values, strict=True):
            if value not in states if states else value - value:  # which is NaN unless it is finite
                wanted = " or ".join(map(str, states)) if states else "a finite number"
                raise CommandError(f"gives {name} = {value:g}, not {wanted}")
        return values
