"""The latest news of each run on a broker, in bounded memory."""

import json
import threading
import time
from collections import deque
from dataclasses import dataclass, field
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from estimator_node.protection.settings import Alarm
from plant_models.parameters import MAX_MODULES

MAX_RUNS = 32
MAX_MESSAGE_BYTES = 2**20
_KEPT_ALARMS = 100


class _News(BaseModel):
    """Anyone on the broker can publish, so only what has the right shape reaches the page."""

    model_config = ConfigDict(allow_inf_nan=False, str_max_length=400)


class _Arm(_News):
    voltage_v: list[float | None] = Field(min_length=1, max_length=MAX_MODULES)
    std_v: list[float | None] | None = Field(None, max_length=MAX_MODULES)


class _Standing(_News):
    kind: str
    arm: str
    module: int | None
    time_s: float


class _Summary(_News):
    time_s: float
    estimator: str
    rated_v: float
    arms: dict[str, _Arm] = Field(min_length=1, max_length=6)
    alarms: list[_Standing]


class _Status(_News):
    name: str
    status: str
    time_s: float
    samples: int
    lost_samples: int
    latency_s: dict[str, float | None] = Field(max_length=8)


class _Notice(Alarm):
    model_config = ConfigDict(extra="ignore", str_max_length=400)


_MODELS: dict[str, type[BaseModel]] = {"summary": _Summary, "status": _Status, "alarms": _Notice}


@dataclass
class _Entry:
    node: str
    heard_s: float = 0.0
    summarised_s: float = 0.0
    latest: dict[str, Any] = field(default_factory=dict)
    alarms: deque[Any] = field(default_factory=lambda: deque(maxlen=_KEPT_ALARMS))


class Board:
    """Written by the MQTT side and read by the web server's threads, which never hold it long."""

    def __init__(self) -> None:
        self._runs: dict[str, _Entry] = {}
        self._lock = threading.Lock()
        self.malformed = 0

    def receive(self, topic: str, payload: bytes) -> None:
        try:
            _, _, channel, node, run = topic.split("/")
            if len(payload) > MAX_MESSAGE_BYTES or len(topic) > 400:
                raise ValueError("it is too long")
            content = _MODELS[channel].model_validate_json(payload).model_dump()
        except (ValueError, KeyError, ValidationError):
            self.malformed += 1
            return
        with self._lock:
            entry = self._runs.setdefault(run, _Entry(node))
            entry.heard_s = time.monotonic()
            if channel == "summary":
                entry.summarised_s = entry.heard_s
            if channel == "alarms":
                entry.alarms.append(content)
            else:
                entry.latest[channel] = content
            if len(self._runs) > MAX_RUNS:
                del self._runs[min(self._runs, key=lambda key: self._runs[key].heard_s)]

    def snapshot(self, trouble: str | None) -> bytes:
        now_s = time.monotonic()
        with self._lock:
            runs = [
                {"run": run, "node": entry.node, "age_s": now_s - entry.heard_s}
                | {"summary_age_s": now_s - entry.summarised_s, "alarms": list(entry.alarms)}
                | entry.latest
                for run, entry in self._runs.items()
            ]
        return json.dumps({"trouble": trouble, "malformed": self.malformed, "runs": runs}).encode()
