"""The JSON channels as the live page takes them. Keys that it does not know are ignored."""

from typing import Annotated

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from estimator_node.protocol.topics import Channel
from plant_models.parameters import MAX_MODULES

_MAX_TEXT = 400
_MAX_ARMS = 6

_PerModule = Annotated[list[float | None], Field(min_length=1, max_length=MAX_MODULES)]
# A long cause must not cost the alarm that it explains.
_Cause = Annotated[
    str, BeforeValidator(lambda text: text[:_MAX_TEXT] if isinstance(text, str) else text)
]
_Floats = Annotated[str, Field(max_length=2**16, pattern=r"^[A-Za-z0-9+/]*={0,2}$")]


class _News(BaseModel):
    """Anyone on the broker can publish, so only what has the right shape reaches the page."""

    model_config = ConfigDict(allow_inf_nan=False, str_max_length=_MAX_TEXT)


class _Arm(_News):
    voltage_v: _PerModule
    std_v: _PerModule | None = None
    capacitance_f: _PerModule | None = None
    capacitance_std_f: _PerModule | None = None


class _Alarm(_News):
    kind: str
    arm: str
    module: int | None
    time_s: float
    cause: _Cause | None = None


class _Message(_News):
    node: str | None = None
    """Its name as it is spelt, which a topic cannot always hold."""


class _Notice(_Alarm, _Message):
    active: bool


class _Summary(_Message):
    time_s: float
    estimator: str
    rated_v: float
    arms: dict[str, _Arm] = Field(min_length=1, max_length=_MAX_ARMS)
    alarms: list[_Alarm]


class _Status(_Message):
    name: str
    status: str
    time_s: float
    samples: int
    lost_samples: int
    latency_s: dict[str, float | None] = Field(max_length=8)
    limits: dict[str, float] = Field({}, max_length=16)
    behind_s: float | None = None
    late: bool = False
    error: _Cause | None = None
    missed: list[_Cause] = Field([], max_length=32)


class _NodeStatus(_Message):
    state: str


class _ArmWaveforms(_News):
    v_arm: _Floats
    i_arm: _Floats
    voltage_v: dict[str, _Floats] = Field(max_length=16)
    low_v: _Floats | None = None
    high_v: _Floats | None = None


class _Waveforms(_Message):
    start_s: float
    sample_hz: float = Field(gt=0)
    alarm: _Alarm | None
    arms: dict[str, _ArmWaveforms] = Field(min_length=1, max_length=_MAX_ARMS)


MODELS: dict[Channel, type[BaseModel]] = {
    "summary": _Summary,
    "status": _Status,
    "alarms": _Notice,
    "waveforms": _Waveforms,
    "node": _NodeStatus,
}
"""By channel."""
