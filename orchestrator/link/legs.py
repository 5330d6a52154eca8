"""A node for each leg: every request is cut by arms, and the replies are joined again."""

import statistics
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from estimator_node.protocol.frames import Arrays, Kind, Message
from estimator_node.protocol.payloads import (
    ALARM_FIELDS,
    COMMANDS,
    COMPUTE_TIMES,
    ESTIMATES_PREFIX,
    OTHER_LEGS_HEARD,
    compute_times_in,
    health_in,
    heard_rows,
    withhold_together,
)
from orchestrator.link.base import NodeLink, Reply
from plant_models.errors import RunError
from plant_models.signals import SIGNALS


@dataclass
class LegLink:
    """The way to one leg's node."""

    phase: str
    node: str
    places: list[int]
    """Of its arms among the run's."""
    link: NodeLink
    reply: Reply | None = None
    """It waits here for those of the other legs."""


class SplitLink(NodeLink):
    """To the run loop it is one node. Each leg resumes by itself when its node restarts."""

    def __init__(self, legs: Sequence[LegLink]) -> None:
        super().__init__()
        self._legs = legs
        self._order = np.argsort([place for leg in legs for place in leg.places])

    def ask_for_every(self, samples: int) -> None:
        for leg in self._legs:
            leg.link.ask_for_every(samples)

    def submit(self, kind: Kind, arrays: Arrays) -> None:
        for leg in self._legs:
            leg.link.submit(kind, _signals_of(leg.places, arrays) if arrays else {})

    def take_reply(self) -> Reply | None:
        for leg in self._legs:
            leg.reply = leg.reply or leg.link.take_reply()
        replies = [leg.reply for leg in self._legs if leg.reply]
        if len(replies) < len(self._legs):
            return None
        for leg in self._legs:
            leg.reply = None
        messages = [reply.message for reply in replies]
        head = messages[0]
        fields = _health(messages) if head.kind is Kind.HEALTH else _alarms_and_time(messages)
        joined = Message(head.kind, head.run, head.sequence, fields, self._arrays(messages))
        return Reply(joined, max(reply.arrived_s for reply in replies))

    async def wait(self) -> None:
        for leg in self._legs:
            if leg.reply is None:
                await leg.link.wait()

    def announce(self, status: Mapping[str, Any]) -> None:
        for leg in self._legs:
            leg.link.announce({**status, "name": f"{status['name']}, leg {leg.phase}"})

    def counters(self) -> dict[str, int]:
        counts = [leg.link.counters() for leg in self._legs]
        return {name: sum(each[name] for each in counts) for name in counts[0]}

    def warnings(self) -> list[str]:
        return [warning for leg in self._legs for warning in leg.link.warnings()]

    def _arrays(self, replies: Sequence[Message]) -> Arrays:
        joined = {}
        for name in dict.fromkeys(name for reply in replies for name in reply.arrays):
            if name == COMMANDS or name.startswith(ESTIMATES_PREFIX):
                try:
                    parts = [reply.arrays[name] for reply in replies]
                    joined[name] = np.concatenate(parts, axis=1).take(self._order, axis=1)
                except (KeyError, ValueError, IndexError):
                    nodes = ", ".join(repr(leg.node) for leg in self._legs)
                    raise RunError(
                        f"the nodes {nodes} do not all give {name} alike; "
                        "give them the same release and the same estimators"
                    ) from None
        if COMMANDS in joined:
            withhold_together(joined[COMMANDS])
        return joined


def _signals_of(places: list[int], signals: Arrays) -> Arrays:
    own = {
        name: values if SIGNALS[name].per == "converter" else values[:, places]
        for name, values in signals.items()
    }
    # Alone, the node would take a leg that has fallen silent for a lost link, and raise no alarm.
    only_others = heard_rows(signals) & ~heard_rows(own)
    return own | {OTHER_LEGS_HEARD: only_others} if only_others.any() else own


def _alarms_and_time(replies: Sequence[Message]) -> dict[str, Any]:
    """The nodes work side by side, so the slowest one's time counts."""
    fields: dict[str, Any] = {"compute_us": max(r.fields.get("compute_us", 0) for r in replies)}
    for name in ALARM_FIELDS:
        if alarms := [alarm for reply in replies for alarm in reply.fields.get(name, ())]:
            fields[name] = alarms
    return fields


def _health(reports: Sequence[Message]) -> dict[str, Any]:
    health: dict[str, dict[str, object]] = {}
    times_us: dict[str, list[float]] = {}
    for report in reports:
        for name, arms in health_in(report.fields).items():
            health.setdefault(name, {}).update({arm: asdict(each) for arm, each in arms.items()})
        for name, time_us in compute_times_in(report.fields).items():
            if time_us is not None:
                times_us.setdefault(name, []).append(time_us)
    means_us = {name: statistics.fmean(each) for name, each in times_us.items()}
    return {"health": health, COMPUTE_TIMES: means_us}
