"""All the files of an exported estimator, by name."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from importlib.resources import files

from estimator_node.estimator_calls import check_bridge
from estimator_node.estimators.base import ArmSamples, Estimator
from estimator_node.estimators.edge_aware.estimator import EdgeAware
from estimator_node.estimators.registry import DEFAULT_ESTIMATOR, Registry
from estimator_node.protection.monitor import ArmProtection
from estimator_node.protection.settings import Baseline
from orchestrator.embedding.c_source import SOURCE, CEstimator, c_estimator
from orchestrator.embedding.fmu_wrapper import wrapped
from orchestrator.embedding.header import HEADER
from orchestrator.embedding.self_test import samples_header
from orchestrator.embedding.tracing import trace_arm
from orchestrator.scenario.model import Scenario
from plant_models.errors import InputError

EXPORTABLE = (DEFAULT_ESTIMATOR, "compensated", "conventional")
_NOTE = "README.md"


@dataclass(frozen=True)
class Export:
    """One of our estimators, for one scenario."""

    scenario: Scenario
    estimator: str = DEFAULT_ESTIMATOR
    single: bool = False
    every: int = 1
    baselines: Mapping[str, Baseline] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.estimator not in EXPORTABLE:
            raise InputError(
                f"estimator {self.estimator!r:.100} cannot be exported; "
                f"choose from {', '.join(EXPORTABLE)}"
            )
        if not isinstance(self.every, int) or self.every < 1:
            raise InputError(f"--every must be a whole number from 1, not {self.every!r}")
        if self.estimator != DEFAULT_ESTIMATOR and self.every > 1:
            raise InputError(f"--every is for {DEFAULT_ESTIMATOR}, and not for {self.estimator}")

    def estimators(self) -> list[Estimator]:
        """A fresh one for each arm, as the exported one is."""
        job, options = (
            self.scenario.job_settings(),
            self.scenario.estimator.options_of(self.estimator),
        )
        plain = [Registry().create(self.estimator, job.setup(arm), options) for arm in job.arms]
        check_bridge(self.estimator, plain[0], job.converter.bridge)
        if self.estimator != DEFAULT_ESTIMATOR:
            return plain
        return [EdgeAware.for_export(e.setup, every=self.every, single=self.single) for e in plain]

    def in_c(self) -> CEstimator:
        estimators, limits = self.estimators(), self.scenario.protection
        arms = [
            trace_arm(each, ArmProtection(each.setup, limits, self.baselines.get(each.setup.arm)))
            for each in estimators
        ]
        return c_estimator(self._title(), estimators[0].setup, arms, single=self.single)

    def folder(self, recorded: Sequence[ArmSamples]) -> dict[str, bytes]:
        """`recorded` are each arm's samples for the self-test."""
        code = self.in_c()
        texts = {
            HEADER: code.header,
            SOURCE: code.source,
            "self_test_samples.h": samples_header(
                self.estimators(), recorded, code.interface, self.single
            ),
            _NOTE: self._note(code),
        }
        texts |= {name: _shipped(name) for name in ("example.c", "self_test.c")}
        return {name: text.encode() for name, text in texts.items()}

    def fmu(self, platforms: Sequence[str] = ()) -> bytes:
        code, job = self.in_c(), self.scenario.job_settings()
        return wrapped(
            {HEADER: code.header.encode(), SOURCE: code.source.encode()},
            SOURCE,
            code.interface,
            job.setup(job.arms[0]),
            description=self._title(),
            platforms=platforms,
        )

    def _title(self) -> str:
        return f"mmc-hil's {self.estimator} estimator for one arm of {self._plain_name()}."

    def _plain_name(self) -> str:
        """The scenario's name, with nothing in it that could end a comment in C."""
        kept = (
            c if c.isascii() and (c.isalnum() or c in " -.") else "_" for c in self.scenario.name
        )
        return "".join(kept)

    def _note(self, code: CEstimator) -> str:
        scenario, alarms = (
            self.scenario,
            "Protection is off in this scenario, so there are no alarms.",
        )
        if scenario.protection.enabled:
            alarms = (
                "Act on `alarms` and `module_alarms`, whose bits stand until an alarm clears.\n"
                "   While `alarms & MMC_DOUBTING_ALARMS` is not 0, do not control by the estimates."
            )
        every = self.every
        return _shipped(_NOTE).format(
            estimator=self.estimator,
            scenario=self._plain_name(),
            version=version("mmc-hil"),
            modules=scenario.converter.modules,
            sample_hz=scenario.sample_hz,
            precision="float32" if self.single else "float64",
            every="each sample" if every == 1 else f"one sample in {every}",
            state_kb=code.state_bytes / 1000,
            scratch_kb=code.scratch_bytes / 1000,
            arms=", ".join(f"{n} is {arm}" for n, arm in enumerate(scenario.converter.arms)),
            alarms=alarms,
            period_us=1e6 / scenario.sample_hz,
        )


def _shipped(name: str) -> str:
    return (files(__package__) / "c" / name).read_text("utf-8")
