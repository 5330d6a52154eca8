"""The entries of the scenario's `[channels]` table."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from plant_models.parameters import Section


class Channel(Section):
    """An entry of `[channels]`: where a signal is found, and how to read it."""

    source: str | Annotated[int, Field(ge=1)]
    """A name, or a position counted from 1."""
    file: Annotated[int, Field(ge=1)] | None = None
    """Of several recordings, the one to look in, counted from 1."""
    scale: float = 1.0
    offset: float = 0.0
    sign: Literal[1, -1] = 1
    """value = sign·(scale·raw + offset). For gates, −1 means active low."""
    threshold: float | None = None
    """A gate given as an analog level is 1 above this."""
    first_bit: Annotated[int, Field(ge=0, le=52)] | None = None
    """For `gate_ARM`, a word: module 1's bit, where bit 0 is the least significant."""
    bit_step: Annotated[int, Field(ge=-52, le=52)] = 1
    """From one module's bit to the next one's."""

    @model_validator(mode="before")
    @classmethod
    def _shorthand(cls, value: object) -> object:
        if isinstance(value, dict) and value.get("scale") == value.get("bit_step") == 1:
            # Release 0.1.0 stored every key, so this scale of 1 was not the user's.
            return {key: each for key, each in value.items() if key != "scale"}
        return {"source": value} if isinstance(value, str | int) else value

    @model_serializer(mode="wrap")
    def _as_given(self, serialize: SerializerFunctionWrapHandler) -> dict[str, Any]:
        table: dict[str, Any] = serialize(self)
        if not self.has_scale:
            table.pop("scale", None)
        if self.bit_step == 1:
            table.pop("bit_step", None)
        return table

    @property
    def has_scale(self) -> bool:
        """Whether a scale was given. Even a scale of 1 replaces the factor of a file's unit."""
        return "scale" in self.model_fields_set

    @model_validator(mode="after")
    def _loses_nothing(self) -> Self:
        if self.scale == 0 or self.bit_step == 0:
            raise ValueError("neither scale nor bit_step can be 0")
        return self


UNMAPPED = Channel(source=1)
"""How a signal with no entry is read: as it is. The source means nothing."""
