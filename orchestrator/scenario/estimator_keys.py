"""The scenario's `[estimator]` table."""

from typing import Annotated, Self

from pydantic import Field, field_validator, model_validator

from estimator_node.estimators.registry import DEFAULT_ESTIMATOR
from estimator_node.settings import MAX_ESTIMATORS, InitialVoltage, OptionValue
from orchestrator.scenario.channel_keys import Channel
from plant_models.parameters import Section

MAP_OPTION = "[map]"
"""The option in which an FMU's map travels to the node. No variable of an FMU is named so."""

_Maps = Annotated[dict[str, dict[str, Channel]], Field(exclude_if=lambda maps: not maps)]


class EstimatorMap(Section):
    """One FMU's entries."""

    inputs: dict[str, Channel] = {}
    outputs: dict[str, Channel] = {}


class Estimation(Section):
    """`[estimator]`. The first name feeds protection, the balancer and exports."""

    names: Annotated[list[str], Field(min_length=1, max_length=MAX_ESTIMATORS)] = [
        DEFAULT_ESTIMATOR
    ]
    options: dict[str, dict[str, OptionValue]] = {}
    initial_voltage_v: InitialVoltage | None = None
    inputs: _Maps = {}
    """By an FMU's name: for each of the arm's signals, the input that takes it."""
    outputs: _Maps = {}
    """By an FMU's name: for each estimate, the output that gives it."""

    def options_of(self, name: str) -> dict[str, OptionValue]:
        """As the node gets them."""
        options = self.options.get(name, {})
        entries = EstimatorMap(inputs=self.inputs.get(name, {}), outputs=self.outputs.get(name, {}))
        if entries.inputs or entries.outputs:
            return options | {MAP_OPTION: entries.model_dump_json()}
        return options

    @field_validator("names", mode="before")
    @classmethod
    def _one_or_several(cls, names: object) -> object:
        return [names] if isinstance(names, str) else names

    @field_validator("names")
    @classmethod
    def _each_once(cls, names: list[str]) -> list[str]:
        return list(dict.fromkeys(names))

    @model_validator(mode="after")
    def _maps_are_of_fmus(self) -> Self:
        for name in (*self.inputs, *self.outputs):
            if not name.lower().endswith(".fmu"):
                raise ValueError(
                    f"only an FMU has inputs and outputs, and {name!r} is none; write a map as "
                    '[estimator.inputs."NAME.fmu"]'
                )
        return self
