"""Assertions on a run that say where it went wrong."""

from collections.abc import Iterator, Mapping
from typing import Any, Literal, NoReturn

import numpy as np

from orchestrator.results.folder import RunFolder
from orchestrator.results.requirements import missed
from orchestrator.results.wording import figure, seconds
from orchestrator.signals import Block

__tracebackhide__ = True

_NEED_TRUE_VOLTAGES = ("max_error_pct", "rms_error_pct", "capacitance_error_pct")


class CannotJudgeError(AssertionError):
    """The plant did not give what an assertion needs."""

    plant_lacks = True
    """What the pytest plugin skips a test by, if `--mmc-plant` chose the plant."""


def assert_requirements_met(run: RunFolder) -> None:
    """The run met each of its scenario's `[requirements]`, of which there is at least one."""
    _assert_complete(run)
    if not run.summary["requirements"]:
        _fail(run, "the scenario has no [requirements], so nothing was checked")
    unmet = [each["key"] for each in run.summary["requirements"] if not each["met"]]
    if unmet and set(unmet) <= set(_NEED_TRUE_VOLTAGES):
        _need_true_voltages(
            run, ", ".join(f"requirements.{key}" for key in unmet) + " cannot be judged"
        )
    if unmet:
        _fail(run, "\n".join(missed(run.summary)))


def assert_error_below(run: RunFolder, limit_pct: float, estimator: str | None = None) -> None:
    """The largest voltage error of `estimator`, or else of the first, is under `limit_pct`."""
    _assert_complete(run)
    name = estimator or run.scenario.estimator.names[0]
    if (scores := run.summary["estimators"].get(name)) is None:
        _fail(run, f"the run has no {name!r}, only {', '.join(run.summary['estimators'])}")
    if scores["max_error_pct"] is None:
        _need_true_voltages(run, f"{name} has no score")
        _fail(run, f"{name} has no score: it diverged, or no sample could be scored")
    if not scores["max_error_pct"] < limit_pct:
        at = scores["max_error_at"]
        _fail(
            run,
            f"{name} is off by {figure(scores['max_error_pct'])} %, not under {limit_pct:g} %: "
            f"at {seconds(at['time_s'])}, {at['arm']} module {at['module']} "
            f"{_both_voltages(run, name, at)} (RMS error {figure(scores['rms_error_pct'])} %)",
        )


def _both_voltages(run: RunFolder, estimator: str, at: Mapping[str, Any]) -> str:
    sample = run.clock.nearest_sample(at["time_s"])
    for block in run.blocks(sample, sample + 1):
        assert block.v_cap is not None
        place = (0, run.arms.index(at["arm"]), at["module"] - 1)
        estimate_v = block.estimates[estimator].voltage_v[place]
        return f"is {block.v_cap[place]:.6g} V but was estimated as {estimate_v:.6g} V"
    return "is the worst, in a sample that was not kept"


def assert_latency_below(
    run: RunFolder, limit_s: float, percentile: Literal["p50", "p90", "p99", "max"] = "p99"
) -> None:
    """That share of the estimates came within `limit_s` of their sample."""
    _assert_complete(run)
    link = run.summary["link"]
    if (latency_s := link["latency_s"][percentile]) is None:
        _fail(run, "the run measured no latency: it had no samples once the node was ready")
    if not latency_s < limit_s:
        figures = ", ".join(f"{k} {figure(1000 * v)} ms" for k, v in link["latency_s"].items())
        counters = ", ".join(f"{k} {v}" for k, v in link.items() if isinstance(v, int))
        _fail(
            run, f"{percentile} latency is not under {1000 * limit_s:g} ms: {figures}; {counters}"
        )


def assert_same_estimates(run: RunFolder, reference: RunFolder) -> None:
    """Both runs hold the same estimates, bit for bit, in the samples that both have kept."""
    _assert_complete(run)
    _assert_complete(reference)
    layouts = [
        (each.samples, each.arms, each.scenario.converter.modules, each.scenario.estimator.names)
        for each in (run, reference)
    ]
    if layouts[0] != layouts[1] or not run.samples:
        _fail(run, "samples, arms, modules and estimators are {} against {}".format(*layouts))
    for block, expected in _kept_by_both(run, reference):
        for name, estimates in expected.estimates.items():
            for quantity, wanted in estimates.arrays().items():
                found = block.estimates[name].arrays().get(quantity, np.full_like(wanted, np.inf))
                differs = (found != wanted) & ~(np.isnan(found) & np.isnan(wanted))
                for row, arm, *module in np.argwhere(differs)[:1]:
                    at, place = (row, arm, *module), "".join(f" module {j + 1}" for j in module)
                    _fail(
                        run,
                        f"{name}'s {quantity} first differs at sample {block.first + row}, "
                        f"{run.arms[arm]}{place}: {found[at]} "
                        f"against {wanted[at]} in {reference.path}",
                    )


def _kept_by_both(run: RunFolder, reference: RunFolder) -> Iterator[tuple[Block, Block]]:
    for expected in reference.blocks():
        for block in run.blocks(expected.first, expected.first + len(expected)):
            start = block.first - expected.first
            yield block, expected.rows(start, start + len(block))


def _need_true_voltages(run: RunFolder, outcome: str) -> None:
    if run.read(0, 0).v_cap is None:
        _fail(run, f"{outcome}: the plant gave no true voltages", CannotJudgeError)


def _assert_complete(run: RunFolder) -> None:
    if run.summary["status"] != "complete":
        _fail(run, f"the run is {run.summary['status']}: {run.summary['error']}")


def _fail(run: RunFolder, message: str, kind: type[AssertionError] = AssertionError) -> NoReturn:
    warnings = [f"warning: {warning}" for warning in run.summary["warnings"]]
    raise kind("\n".join([message, *warnings, f"run folder: {run.path}"]))
