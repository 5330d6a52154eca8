"""The JSON that a node publishes for dashboards and other tools."""

import json
import math
from collections.abc import Mapping
from typing import Any

from estimator_node.job import Job
from estimator_node.protocol.frames import Message
from estimator_node.protocol.payloads import ESTIMATE_DTYPES, estimate_key
from plant_models.clock import Clock

SUMMARY_PERIOD_S = 0.2


def summary(node: str, job: Job, reply: Message) -> dict[str, Any]:
    """The first estimator's latest figures, and the alarms that stand."""
    settings = job.settings
    arms: dict[str, dict[str, Any]] = {arm: {} for arm in settings.arms}
    for quantity in ESTIMATE_DTYPES:
        if (array := reply.arrays.get(estimate_key(0, quantity))) is not None:
            for arm, values in zip(settings.arms, array[-1].tolist(), strict=True):
                arms[arm][quantity] = [
                    float(f"{value:.6g}") if math.isfinite(value) else None for value in values
                ]
    return {
        "node": node,
        "run": reply.run,
        "time_s": Clock(settings.sample_hz, settings.origin).time_s(job.done - 1),
        "estimator": next(iter(settings.estimators)),
        "rated_v": settings.converter.rated_module_v,
        "arms": arms,
        "alarms": job.alarms.listed(),
    }


def summary_payload(content: Mapping[str, Any], max_bytes: int | None) -> bytes | None:
    """To fit `max_bytes` it leaves out whole quantities, the voltages last."""
    for count in range(len(ESTIMATE_DTYPES), -1, -1):
        kept = list(ESTIMATE_DTYPES)[:count]
        arms = {
            arm: {quantity: figures[quantity] for quantity in kept if quantity in figures}
            for arm, figures in content["arms"].items()
        }
        payload = json.dumps({**content, "arms": arms}).encode()
        if len(payload) <= (max_bytes or math.inf):
            return payload
    return None
