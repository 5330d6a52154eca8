"""The latest news of each run on a broker, in bounded memory."""

import json
import math
import threading
import time
from collections import deque
from dataclasses import dataclass, field
from typing import cast

from estimator_node.protocol.topics import Channel
from orchestrator.report.watch.messages import MODELS
from orchestrator.report.watch.verdict import Json, RunNews, gravest_first, verdict

MAX_RUNS = 32
_MAX_NODES = 256
MAX_MESSAGE_BYTES = 2**20
_MAX_TOPIC = 400
_KEPT_NOTICES = 100
_KEPT_CAPTURES = 8
_RIPPLE_STALE_AFTER_S = 2.0


@dataclass(frozen=True)
class _NodeState:
    """What a node last said of itself, and when."""

    state: str
    heard_s: float


@dataclass
class _Entry:
    """One run. Times are of `time.monotonic`."""

    node: str
    heard_s: float = 0.0
    latest: dict[str, Json] = field(default_factory=dict)
    latest_s: dict[str, float] = field(default_factory=dict)
    """By channel: the last message, and when it came."""
    notices: deque[Json] = field(default_factory=lambda: deque(maxlen=_KEPT_NOTICES))
    captures: dict[str, Json] = field(default_factory=dict)
    """The waveforms around alarms, by the alarm's time."""

    def take(self, channel: str, content: Json) -> None:
        self.heard_s, self.node = time.monotonic(), content["node"] or self.node
        if channel == "alarms":
            self.notices.append(content)
        elif channel == "waveforms" and content["alarm"]:
            self.captures[str(content["alarm"]["time_s"])] = content
            if len(self.captures) > _KEPT_CAPTURES:  # the first is the likeliest to show the cause
                del self.captures[list(self.captures)[1]]
        else:
            self.latest[channel], self.latest_s[channel] = content, self.heard_s

    def standing(self) -> list[Json]:
        """The summary's alarms, as the notices since have changed them."""
        summary = self.latest.get("summary", {"time_s": -math.inf, "alarms": []})
        alarms = {_subject(alarm): alarm for alarm in summary["alarms"]}
        for notice in self.notices:
            listed = alarms.get(_subject(notice))
            if notice["time_s"] > summary["time_s"] and not notice["active"]:
                alarms.pop(_subject(notice), None)
            elif notice["time_s"] > summary["time_s"] or (
                listed and listed["time_s"] == notice["time_s"] and not listed["cause"]
            ):
                alarms[_subject(notice)] = notice
        return gravest_first(list(alarms.values()))

    def state(self, now_s: float, nodes: dict[str, _NodeState], trouble: str | None) -> Json:
        waveforms, node = self.latest.get("waveforms"), nodes.get(self.node)
        summary_s = self.latest_s.get("summary", -math.inf)
        news = RunNews(
            summary=self.latest.get("summary"),
            status=self.latest.get("status"),
            standing=self.standing(),
            age_s=now_s - self.heard_s,
            summary_age_s=now_s - summary_s if "summary" in self.latest else 0.0,
            node_state=node.state if node and node.heard_s >= summary_s else None,
            trouble=trouble,
        )
        return verdict(news) | {
            "node": self.node,
            "summary": news.summary,
            "status": news.status,
            "standing": news.standing,
            "cleared": [notice for notice in self.notices if not notice["active"]],
            "waveforms_s": waveforms["start_s"] if waveforms else None,
            "ripple": self._ripple(),
            "captures": [[key, each["alarm"]] for key, each in self.captures.items()],
        }

    def _ripple(self) -> Json | None:
        """Each module's least and greatest voltage by arm, unless the summary is much newer."""
        age_s = self.latest_s.get("summary", 0) - self.latest_s.get("waveforms", -math.inf)
        if age_s > _RIPPLE_STALE_AFTER_S:
            return None
        arms = self.latest["waveforms"]["arms"].items()
        return {name: [arm["low_v"], arm["high_v"]] for name, arm in arms if arm["low_v"]}


class Board:
    """Written by the MQTT side and read by the web server's threads, which never hold it long."""

    def __init__(self) -> None:
        self._runs: dict[str, _Entry] = {}
        self._nodes: dict[str, _NodeState] = {}
        self._lock = threading.Lock()
        self.malformed = 0

    def receive(self, topic: str, payload: bytes) -> None:
        try:
            _, _, channel, node, run = topic.split("/")
            if len(payload) > MAX_MESSAGE_BYTES or len(topic) > _MAX_TOPIC:
                raise ValueError("it is too long")
            content = MODELS[cast(Channel, channel)].model_validate_json(payload).model_dump()
        except (ValueError, KeyError):
            self.malformed += 1
            return
        with self._lock:
            if channel == "node":
                self._nodes[content["node"] or node] = _NodeState(
                    content["state"], time.monotonic()
                )
                if len(self._nodes) > _MAX_NODES:
                    del self._nodes[min(self._nodes, key=lambda key: self._nodes[key].heard_s)]
                return
            self._runs.setdefault(run, _Entry(node)).take(channel, content)
            if len(self._runs) > MAX_RUNS:
                del self._runs[min(self._runs, key=lambda key: self._runs[key].heard_s)]

    def snapshot(self, trouble: str | None) -> bytes:
        """Every run but for its waveforms, which are large and change less often."""
        now_s = time.monotonic()
        with self._lock:
            runs = [
                {"run": run} | entry.state(now_s, self._nodes, trouble)
                for run, entry in self._runs.items()
            ]
        return json.dumps({"trouble": trouble, "malformed": self.malformed, "runs": runs}).encode()

    def waveforms(self, run: str, capture: str = "") -> bytes:
        """A run's latest waveforms, or one of its captures; `null` if there are none."""
        with self._lock:
            entry = self._runs.get(run) or _Entry("")
            found = entry.captures.get(capture) if capture else entry.latest.get("waveforms")
        return json.dumps(found).encode()


def _subject(alarm: Json) -> tuple[str, str, int | None]:
    return alarm["kind"], alarm["arm"], alarm["module"]
