"""A node's log: a line for each event, with the time of day, as text or as JSON."""

import json
import logging
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any, Literal

LogFormat = Literal["text", "json"]

log = logging.getLogger("mmc-hil.node")


def log_event(event: str, text: str, level: int = logging.INFO, /, **facts: object) -> None:
    """`text` is for people. A JSON line also has `event` and `facts`, for programs."""
    log.log(level, "%s", text, extra={"facts": {"event": event, **facts}})


def log_alarm(run: str, alarm: Mapping[str, Any]) -> None:
    change = "raised" if alarm["active"] else "cleared"
    module = f", module {alarm['module']}" if alarm["module"] else ""
    text = f"run {run} alarm {change}: {alarm['kind']}, {alarm['arm']} arm{module}"
    text += f", at {alarm['time_s']:.6f} s"
    if alarm["value"] is not None and alarm["limit"] is not None:
        unit = f" {alarm['unit']}".rstrip()
        text += f" ({alarm['value']:.5g}{unit}, limit {alarm['limit']:.5g}{unit})"
    text += f": {alarm['cause']}" if alarm.get("cause") else ""
    log_event("alarm", text, run=run, **alarm)


class _Lines(logging.Formatter):
    """One line for each record, whatever its text holds."""

    def __init__(self, node: str, form: LogFormat) -> None:
        super().__init__()
        self._node, self._form = node, form

    def format(self, record: logging.LogRecord) -> str:
        text = super().format(record)
        local = datetime.fromtimestamp(record.created, UTC).astimezone()
        time = local.isoformat(timespec="milliseconds")
        if self._form == "text":
            return f"{time} " + "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
        facts = getattr(record, "facts", {"event": "other"})
        return json.dumps({"time": time, "node": self._node, **facts, "text": text})


def log_to_stderr(node: str, form: LogFormat) -> None:
    """Other libraries' warnings take the same form, so that every line can be parsed."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Lines(node, form))
    logging.basicConfig(handlers=[handler])
    logging.captureWarnings(capture=True)
    log.setLevel(logging.INFO)
