"""One arm's protection: it feeds the kernel, and turns what that changed into alarms."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimator_node.alarms import ALARMS
from estimator_node.estimators.base import ArmEstimates, ArmSamples, ArmSetup
from estimator_node.estimators.diagnosis import (
    DOUBT_TEXTS,
    FAULT_TEXTS,
    FULL_BRIDGE_FAULT_TEXTS,
    DiagnosedEstimates,
    Doubt,
    SwitchFault,
)
from estimator_node.estimators.kernel_inputs import kernel_input
from estimator_node.kernels import one_record
from estimator_node.protection.judging import ARM, Rows, next_change
from estimator_node.protection.latch import ARM_KINDS, latch_places, new_latches
from estimator_node.protection.sensors import (
    FIRST_GROUP,
    SENSOR_OR_SWITCH,
    may_be_a_switch,
    new_watches,
)
from estimator_node.protection.settings import Alarm, Baseline, ProtectionSettings
from plant_models.clock import Clock

CAUSES = (
    *DOUBT_TEXTS.values(),
    *FAULT_TEXTS.values(),
    SENSOR_OR_SWITCH,
    *FULL_BRIDGE_FAULT_TEXTS.values(),
)
"""All that an alarm's `cause` can say."""
_SETTLING_S = 0.1
"""How long an estimator that reports no σ is left to settle."""
_VAGUE_WAIT_S = 0.03
"""How long an over-voltage must last if its σ is very wide."""
_PATIENCE_S, _PATIENCE_CYCLES = 0.5, 6
"""The longer of these bounds every state in which limits are not judged and no alarm says so."""
_ESTIMATES = Rows._fields[Rows._fields.index("voltage_v") : Rows._fields.index("doubt")]
_ABSENT, _NO_FLAGS, _NO_FAULTS = np.empty((0, 0)), np.empty(0, np.int8), np.empty((0, 0), np.int8)


class ArmProtection:
    """Judges one arm's samples and estimates. The result does not depend on the blocks' sizes."""

    def __init__(
        self, setup: ArmSetup, settings: ProtectionSettings, baseline: Baseline | None = None
    ) -> None:
        self._setup, self._enabled = setup, settings.enabled
        converter, sample_hz = setup.converter, setup.sample_hz
        percent_v = converter.rated_module_v / 100
        self._limits = one_record(
            rated_v=converter.rated_module_v,
            **settings.module_limits(converter),
            imbalance_v=settings.imbalance_pct * percent_v,
            kept_share=1 - settings.capacitance_loss_pct / 100,
            leakage_a=settings.leakage_pct_per_s * percent_v * converter.capacitance_f,
            deviations=settings.deviations,
            assumed_std_v=settings.assumed_std_pct * percent_v,
            vague_wait=round(_VAGUE_WAIT_S * sample_hz),
            patience=max(_PATIENCE_S, _PATIENCE_CYCLES / setup.modulation.output_hz) * sample_hz,
        )
        self._limits.flags.writeable = False
        self._latches = new_latches(setup, settings.clear_after_s)
        self._places = latch_places(converter.modules)
        self._watches = new_watches(setup)
        self._arm = np.zeros(1, ARM)
        self._arm["settling_for"] = round(_SETTLING_S * sample_hz) + 1
        self._arm["mean_v"] = converter.rated_module_v
        self._shown_f = np.zeros(converter.modules)
        if baseline:  # what the module has surely had, just as if this run had shown it
            margin_f = settings.deviations * np.array(baseline.capacitance_std_f)
            self._shown_f[:] = np.maximum(baseline.capacitance_f - margin_f, 0)
        self._has_baseline, self._gets_capacitances = baseline is not None, True

    def update(
        self,
        samples: ArmSamples,
        estimates: ArmEstimates,
        origin: float,
        arrived: NDArray[np.int8] = _NO_FLAGS,
    ) -> list[Alarm]:
        """The alarms raised and cleared, in order. Row k is at time (origin + k) / sample_hz.

        `arrived` is 1 where any arm has a value, so that this arm's silence is no lost sample.
        """
        if not self._enabled:
            return []
        memory = (self._limits, self._latches, self._watches, self._arm, self._shown_f)
        rows = self._rows(samples, estimates, arrived)
        self._gets_capacitances = estimates.capacitance_std_f is not None
        alarms: list[Alarm] = []
        row = -1
        while (row := next_change(row + 1, *memory, rows)) >= 0:
            time_s = Clock(self._setup.sample_hz, origin).time_s(row)
            places = np.flatnonzero(self._latches["changed"]).tolist()
            changed = (self._alarm(place, time_s) for place in places)
            alarms += sorted(changed, key=lambda alarm: list(ALARMS).index(alarm.kind))
            self._latches["changed"] = 0
        return alarms

    def warnings(self) -> list[str]:
        """For the run's summary, which an orchestrator that knows no `gate-signal` shows too."""
        warnings = []
        if self._latches[ARM_KINDS.index("gate-signal")]["was_raised"]:
            warnings.append("gates were missing, so the estimates were not to be trusted at times")
        if self._has_baseline and not self._gets_capacitances:
            warnings.append("it gives no capacitances with σ, so protection.baseline has no effect")
        return warnings

    def state(self) -> dict[str, NDArray[Any]]:
        """The live arrays that hold all that `update` changes, as an estimator's `state`."""
        return {
            "latches": self._latches.view(np.float64),
            "watches": self._watches.view(np.float64),
            "arm": self._arm.view(np.float64),
            "shown_f": self._shown_f,
        }

    def _rows(
        self, samples: ArmSamples, estimates: ArmEstimates, arrived: NDArray[np.int8]
    ) -> Rows:
        """The kernel checks no bounds."""
        names = ["v_arm", "i_arm", "gates", "levels"]
        names += ["v_group"] * (len(self._watches) > FIRST_GROUP and samples.v_group is not None)
        arrays: dict[str, Any] = dict.fromkeys(("v_group", *_ESTIMATES), _ABSENT)
        arrays |= {name: kernel_input(self._setup, samples, name) for name in names}
        for name in _ESTIMATES:
            if (values := getattr(estimates, name)) is not None:
                arrays[name] = np.ascontiguousarray(values, np.float64)
                if (shape := arrays[name].shape) != samples.gates.shape:
                    raise ValueError(f"estimates have shape {shape}, not {samples.gates.shape}")
        verdicts: dict[str, Any] = {
            "doubt": _NO_FLAGS,
            "switch_fault": _NO_FAULTS,
            "arrived": arrived,
        }
        if isinstance(estimates, DiagnosedEstimates):
            verdicts |= {"doubt": estimates.doubt, "switch_fault": estimates.switch_fault}
        return Rows(**arrays, **verdicts)

    def _alarm(self, place: int, time_s: float) -> Alarm:
        (kind, module), latch = self._places[place], self._latches[place]
        value, limit = float(latch["value"]), float(latch["limit"])
        is_code = kind in ("switch-fault", "untrusted")
        return Alarm(
            kind=kind,
            arm=self._setup.arm,
            module=module,
            time_s=time_s,
            active=bool(latch["active"]),
            value=value if math.isfinite(value) and not is_code else None,
            limit=limit if math.isfinite(limit) else None,
            unit=ALARMS[kind].unit,
            cause=self._cause(kind, value) if latch["active"] else None,
        )

    def _cause(self, kind: str, value: float) -> str | None:
        if kind == "untrusted":
            return DOUBT_TEXTS.get(Doubt(int(value)))
        if kind == "switch-fault":
            full = self._setup.converter.has_full_bridges
            return (FULL_BRIDGE_FAULT_TEXTS if full else FAULT_TEXTS)[SwitchFault(int(value))]
        if kind == "voltage-sensor" and may_be_a_switch(self._watches):
            return SENSOR_OR_SWITCH
        return None
