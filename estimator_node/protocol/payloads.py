"""What the arrays and fields of requests and replies must look like."""

from collections.abc import Iterable, Mapping
from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray
from pydantic import FiniteFloat, TypeAdapter, ValidationError

from estimator_node.estimators.base import Health
from estimator_node.protection.settings import FIRST_KINDS, Alarm, AlarmKind
from estimator_node.protocol.frames import Arrays, MalformedError
from estimator_node.settings import JobSettings
from plant_models.errors import RunError
from plant_models.signals import SIGNALS, SOURCE_SIGNALS

ESTIMATE_DTYPES = {
    "voltage_v": "<f8",
    "std_v": "<f4",
    "capacitance_f": "<f4",
    "capacitance_std_f": "<f4",
}
ESTIMATES_PREFIX = "estimates/"
COMMANDS = "commands"
OTHER_LEGS_HEARD = "other_legs_heard"
"""For a node that has only some of the legs: the samples in which another has a value."""
ALARM_FIELDS = ("further_alarms", "alarms")
COMPUTE_TIMES = "estimators_us"
FIRST_SIGNALS = ("v_arm", "i_arm", "gates", "duty", "signed_offset", "level_adjustment")
"""Those that a node takes if it lists none, as the first release's does not."""

_HEALTH = TypeAdapter(dict[str, dict[str, Health]])
_TIMES = TypeAdapter(dict[str, FiniteFloat | None])


def estimate_key(place: int, quantity: str) -> str:
    """The array's name for the estimator at `place`, counted from 0."""
    return f"{ESTIMATES_PREFIX}{place}/{quantity}"


def heard_rows(signals: Arrays) -> NDArray[np.bool_]:
    """Which samples of a request have any sensor's value. The link has lost the others."""
    heard = ~(np.isnan(signals["v_arm"]) & np.isnan(signals["i_arm"])).all(axis=1)
    return np.asarray(heard | signals.get(OTHER_LEGS_HEARD, False))


def withhold_together(commands: NDArray[Any]) -> None:
    """The plant falls back as a whole, so a period with no command for one leg has none at all."""
    commands[np.isnan(commands[:, :, 0]).any(axis=1)] = np.nan


def alarm_fields(alarms: Iterable[Alarm]) -> dict[str, list[dict[str, Any]]]:
    """A reply's fields. The first release fails on a kind it does not know, so those go apart."""
    fields: dict[str, list[dict[str, Any]]] = {}
    for alarm in alarms:
        name = "alarms" if alarm.kind in FIRST_KINDS else "further_alarms"
        fields.setdefault(name, []).append(alarm.model_dump())
    return fields


def alarms_in(fields: Mapping[str, Any]) -> list[dict[str, Any]]:
    """A reply's alarms, in order of time."""
    alarms = [alarm for name in ALARM_FIELDS for alarm in fields.get(name, ())]
    return sorted(alarms, key=lambda alarm: alarm["time_s"])


def known_alarms(fields: Mapping[str, Any]) -> tuple[list[dict[str, Any]], list[str]]:
    """A reply's alarms without keys that a later release added, and a warning for a new kind."""
    if fields.keys().isdisjoint(ALARM_FIELDS):
        return [], []
    alarms, warnings = [], []
    try:
        for alarm in alarms_in(fields):
            if alarm["kind"] in get_args(AlarmKind):
                alarms.append(Alarm.model_validate(alarm, extra="ignore").model_dump())
            else:
                warnings.append(
                    f"the node raised alarms of the kind {alarm['kind']!r:.40}, which this release "
                    "does not know and has not recorded"
                )
    except ValidationError as error:
        raise RunError(f"the node sent an alarm {_problem(error)}") from error
    except (KeyError, TypeError) as error:
        raise RunError("the node's alarms are not a list, each with kind and time_s") from error
    return alarms, warnings


def health_in(fields: Mapping[str, Any]) -> dict[str, dict[str, Health]]:
    """By estimator, and then by arm."""
    try:
        return _HEALTH.validate_python(fields.get("health", {}))
    except ValidationError as error:
        raise RunError(f"the node sent a report of its health {_problem(error)}") from error


def compute_times_in(fields: Mapping[str, Any]) -> dict[str, float | None]:
    """By estimator, from a report of health. An earlier release's node sends none."""
    try:
        return _TIMES.validate_python(fields.get(COMPUTE_TIMES, {}))
    except ValidationError as error:
        raise RunError(f"the node sent computing times {_problem(error)}") from error


def _problem(error: ValidationError) -> str:
    problem = error.errors()[0]
    return f"with a wrong {'.'.join(map(str, problem['loc'])):.100}: {problem['msg']}"


class SamplesCheck:
    """Refuses arrays that an estimator could not safely index."""

    def __init__(self, job: JobSettings) -> None:
        self._most = job.max_block_samples
        self._expected = {
            name: (np.dtype(signal.dtype).kind, shape)
            for name, signal in SIGNALS.items()
            if signal.measured
            and all(shape := signal.shape(job.converter, job.arms, job.voltage_groups))
        }
        if len(job.legs) < job.converter.phases:
            self._expected[OTHER_LEGS_HEARD] = ("b", ())
        self._required = self._expected.keys() & SOURCE_SIGNALS

    @property
    def signals(self) -> list[str]:
        """Those that it lets through."""
        return list(self._expected)

    def __call__(self, arrays: Arrays) -> None:
        if not self._required <= arrays.keys() <= self._expected.keys():
            raise MalformedError("a signal is missing or unknown")
        rows = arrays["v_arm"].shape[:1]
        if not (rows and 1 <= rows[0] <= self._most):
            raise MalformedError(f"a block holds from 1 to {self._most} samples")
        for name, array in arrays.items():
            kind, shape = self._expected[name]
            if array.dtype.kind != kind or array.shape != rows + shape:
                raise MalformedError(f"{name} has the wrong type or shape")
        if arrays["gates"].itemsize != 1 or arrays["gates"].tobytes().translate(None, b"\0\1\xff"):
            raise MalformedError("a gate is not 0, 1 or −1")
        if "levels" in arrays and not np.isin(np.nan_to_num(arrays["levels"]), (-1, 0, 1)).all():
            raise MalformedError("a level is not −1, 0, 1 or NaN")
