"""The JSON that a node publishes for dashboards and other tools."""

import json
import math
from collections.abc import Iterator
from typing import Any

from estimator_node.job import Job
from estimator_node.protocol.frames import Message
from estimator_node.protocol.payloads import ESTIMATE_DTYPES, alarms_in, estimate_key
from plant_models.clock import Clock

SUMMARY_PERIOD_S = 0.2


def alarm_notices(node: str, reply: Message) -> Iterator[bytes]:
    for alarm in alarms_in(reply.fields):
        yield json.dumps({"node": node, "run": reply.run} | alarm).encode()


def summary(node: str, job: Job, reply: Message, max_bytes: int | None) -> bytes | None:
    """The first estimator's latest figures, and the alarms that stand.

    To fit `max_bytes` it leaves out whole quantities, the voltages last.
    """
    settings = job.settings
    arms: dict[str, dict[str, Any]] = {arm: {} for arm in settings.arms}
    for quantity in ESTIMATE_DTYPES:
        if (array := reply.arrays.get(estimate_key(0, quantity))) is not None:
            for arm, values in zip(settings.arms, array[-1].tolist(), strict=True):
                arms[arm][quantity] = [
                    float(f"{value:.6g}") if math.isfinite(value) else None for value in values
                ]
    content = {
        "node": node,
        "run": reply.run,
        "time_s": Clock(settings.sample_hz, settings.origin).time_s(job.done - 1),
        "estimator": next(iter(settings.estimators)),
        "rated_v": settings.converter.rated_module_v,
        "arms": arms,
        "alarms": job.alarms.listed(),
    }
    kept = list(ESTIMATE_DTYPES)
    while len(payload := json.dumps(content).encode()) > (max_bytes or math.inf):
        if not kept:
            return None
        quantity = kept.pop()
        for figures in arms.values():
            figures.pop(quantity, None)
    return payload
