"""A summary's entries in words, for the terminal, the report and failed assertions."""

from collections.abc import Mapping
from typing import Any


def figure(value: float | None) -> str:
    """Three significant digits, or a dash where there is no value."""
    if value is None:
        return "-"
    return f"{value:.0f}" if 1000 <= abs(value) < 1e6 else f"{value:.3g}"


def error_figures(scores: Mapping[str, Any]) -> list[str]:
    """An estimator's largest, RMS and capacitance errors."""
    return [figure(scores[f"{kind}_error_pct"]) for kind in ("max", "rms", "capacitance")]


def printable(text: str) -> str:
    """Users' text with its control characters spelt out, so that it cannot steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def alarm_text(alarm: Mapping[str, Any]) -> str:
    text = f"{_subject(alarm)} {'at' if alarm['active'] else 'cleared at'} {alarm['time_s']:g} s"
    if alarm["value"] is None or alarm["limit"] is None:
        return text
    unit = f" {alarm['unit']}".rstrip()
    return f"{text} ({alarm['value']:.5g}{unit}, limit {alarm['limit']:.5g}{unit})"


def fault_text(fault: Mapping[str, Any]) -> str:
    delay_s = fault["detection_delay_s"]
    outcome = "not detected" if delay_s is None else f"detected after {figure(1000 * delay_s)} ms"
    return f"{_subject(fault)} from {fault['time_s']:g} s, {outcome}"


def _subject(entry: Mapping[str, Any]) -> str:
    arm = f"{entry['arm']} arm" if entry["arm"] else "every arm"
    return f"{entry['kind']}, {arm}" + (f", module {entry['module']}" if entry["module"] else "")
