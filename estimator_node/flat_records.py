"""Flat records with the time of day, for a time-series database.

A message is a JSON list of objects. Each holds only numbers and text: Telegraf's JSON parser drops
booleans by default, so those are 0 or 1, and what is not known is left out.
"""

import json
from collections.abc import Iterable, Iterator, Mapping
from datetime import UTC, datetime
from typing import Any

from estimator_node.alarms import doubted_arms

PERIOD_S = 1.0
_MAX_BYTES = 100_000  # below the 128 kB at which brokers are commonly limited

Record = dict[str, Any]


def time_of_day() -> str:
    """To the microsecond, since a database keeps only one of two records of the same time."""
    return datetime.now(UTC).isoformat(timespec="microseconds")


def module_records(summary: Mapping[str, Any]) -> Iterator[Record]:
    """One for each module of a `telemetry.summary`."""
    shared = {"record": "module", "time": time_of_day()}
    shared |= {key: summary[key] for key in ("node", "run", "time_s")}
    alarmed = [(alarm["arm"], alarm["module"]) for alarm in summary["alarms"]]
    doubted = doubted_arms(summary["alarms"])
    for arm, quantities in summary["arms"].items():
        for module, values in enumerate(zip(*quantities.values(), strict=True), 1):
            state = {"trusted": int(arm not in doubted), "alarms": alarmed.count((arm, module))}
            figures = dict(zip(quantities, values, strict=True))
            yield shared | {"arm": arm, "module": module} | figures | state


def alarm_record(notice: Mapping[str, Any]) -> Record:
    """Module 0 stands for the whole arm."""
    plain = {"module": notice["module"] or 0, "active": int(notice["active"])}
    return {"record": "alarm", "time": time_of_day(), **notice, **plain}


def messages(records: Iterable[Record], max_bytes: int | None) -> Iterator[bytes]:
    """As few as the limit allows."""
    limit, texts, size = min(max_bytes or _MAX_BYTES, _MAX_BYTES), list[str](), 1
    for record in records:
        known = {key: value for key, value in record.items() if value is not None}
        text = json.dumps(known, separators=(",", ":"))
        if texts and size + len(text) + 1 > limit:
            yield f"[{','.join(texts)}]".encode()
            texts, size = [], 1
        texts.append(text)
        size += len(text) + 1
    if texts:
        yield f"[{','.join(texts)}]".encode()
