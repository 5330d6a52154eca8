"""A summary's entries in words, for the terminal, the report and failed assertions."""

from collections.abc import Mapping, Sequence
from typing import Any


def figure(value: float | None) -> str:
    """Three significant digits, or a dash where there is no value."""
    if value is None:
        return "-"
    return f"{value:.0f}" if 1000 <= abs(value) < 1e6 else f"{value:.3g}"


def some_of(names: Sequence[str], most: int = 10) -> str:
    """A list that is short enough for a message."""
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def seconds(time_s: float) -> str:
    """A time to the microsecond, which six significant digits would lose in a long run."""
    return f"{time_s:.6f}".rstrip("0").rstrip(".") + " s"


def error_figures(scores: Mapping[str, Any]) -> list[str]:
    """An estimator's largest, RMS and capacitance errors."""
    return [figure(scores[f"{kind}_error_pct"]) for kind in ("max", "rms", "capacitance")]


def printable(text: str) -> str:
    """Users' text with its control characters spelt out, so that it cannot steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def alarm_text(alarm: Mapping[str, Any]) -> str:
    change = "at" if alarm["active"] else "cleared at"
    text = f"{_subject(alarm)} {change} {seconds(alarm['time_s'])}"
    if alarm["value"] is not None and alarm["limit"] is not None:
        unit = f" {alarm['unit']}".rstrip()
        text += f" ({alarm['value']:.5g}{unit}, limit {alarm['limit']:.5g}{unit})"
    return f"{text}: {alarm['cause']}" if alarm.get("cause") else text


def fault_text(fault: Mapping[str, Any]) -> str:
    if not fault.get("kept", True):
        return f"{_subject(fault)} from before {seconds(fault['time_s'])}, in deleted samples"
    delay_s = fault["detection_delay_s"]
    outcome = "not detected" if delay_s is None else f"detected after {figure(1000 * delay_s)} ms"
    return f"{_subject(fault)} from {seconds(fault['time_s'])}, {outcome}"


def _subject(entry: Mapping[str, Any]) -> str:
    arm = f"{entry['arm']} arm" if entry["arm"] else "every arm"
    return f"{entry['kind']}, {arm}" + (f", module {entry['module']}" if entry["module"] else "")
