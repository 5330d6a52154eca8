"""What a rig does to its signals before they leave: the ADC, and the frame's layout."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from orchestrator.plants.channels import EXTRAS, Table
from orchestrator.plants.rig.wire.frame_layout import FrameLayout
from orchestrator.scenario.channel_keys import UNMAPPED, Channel
from orchestrator.scenario.model import Scenario
from orchestrator.scenario.rig_keys import EmulatorSettings
from orchestrator.signals import Block, as_floats
from plant_models.errors import InputError
from plant_models.signals import SIGNALS

_VOLTAGE_HEADROOM = 1.25


class Adc:
    """A bipolar converter for each of an arm's sensors."""

    def __init__(self, scenario: Scenario, settings: EmulatorSettings, bits: int) -> None:
        load, dc_link_v = scenario.circuit().load, scenario.converter.dc_link_v
        modules = scenario.converter.modules
        inductance_h = load.inductance_h + scenario.converter.arm_inductance_h / 2
        reactance_ohm = 2 * math.pi * scenario.modulation.output_hz * inductance_h
        widest_v = math.ceil(modules / scenario.voltage_groups) * scenario.converter.rated_module_v
        self._range_v = settings.adc_range_v or _VOLTAGE_HEADROOM * widest_v
        self._range_a = settings.adc_range_a or dc_link_v / math.hypot(
            load.resistance_ohm, reactance_ohm
        )
        self._half = 2 ** (bits - 1)
        self.clipped_values = 0

    def convert(self, block: Block) -> Block:
        i_arm = self._quantised(block.i_arm, self._range_a)
        if block.v_group is None:
            return replace(block, v_arm=self._quantised(block.v_arm, self._range_v), i_arm=i_arm)
        v_group = self._quantised(block.v_group, self._range_v)
        return replace(block, v_arm=v_group.sum(axis=2), v_group=v_group, i_arm=i_arm)

    def _quantised(self, values: Table, full_scale: float) -> Table:
        codes = np.rint(values * (self._half / full_scale))
        self.clipped_values += int(((codes < -self._half) | (codes >= self._half)).sum())
        return np.asarray(np.clip(codes, -self._half, self._half - 1) * (full_scale / self._half))


class FrameWriter:
    """Runs `[channels]` backwards. A value that nothing is mapped to is 0."""

    def __init__(
        self,
        scenario: Scenario,
        layout: FrameLayout,
        arms: Sequence[str],
        counter_range: float,
        start_time_s: float,
    ) -> None:
        if absent := [arm for arm in layout.map.arms if arm not in arms]:
            raise InputError(f"the rig's frame has the {absent[0]} arm, but its source does not")
        self._skipped = round(start_time_s * scenario.sample_hz)
        self._hz, self._counter_range = scenario.sample_hz, counter_range
        converter, groups = scenario.converter, scenario.voltage_groups
        # Each value is a constant plus weighted signals: one, or all the gates of a word.
        self._constants = np.zeros(layout.width)
        terms: dict[str, list[tuple[int, int, float]]] = {}
        families = {name: s.columns(converter, arms, groups) for name, s in SIGNALS.items()}
        families |= {name: [name] for name in EXTRAS}
        for family, names in families.items():
            for place, name in enumerate(names):
                word = name.rpartition("_")[0]
                key = word if family == "gates" and word in layout.map.names else name
                if (position := layout.position(key)) is None:
                    continue
                channel = layout.channels.get(key) or UNMAPPED
                low, high = 0.0, float(channel.sign)
                if family == "gates":
                    bit = None if key == name else place % converter.modules
                    low, high = _gate_levels(channel, bit)[:: channel.sign]
                if key == name or place % converter.modules == 0:
                    self._constants[position] -= channel.offset / channel.scale
                self._constants[position] += low / channel.scale
                terms.setdefault(family, []).append((place, position, (high - low) / channel.scale))
        self._terms = {
            family: [np.array(column) for column in zip(*rows, strict=True)]
            for family, rows in terms.items()
        }

    def table(self, block: Block, command: int, inputs: dict[str, Table]) -> Table:
        """`inputs` are families that the block may lack, and that hold for all its samples."""
        index = self._skipped + block.first + np.arange(len(block))
        signals = {
            **{name: np.tile(values, (len(block), 1)) for name, values in inputs.items()
               if name in self._terms},
            **block.arrays(),
            "gates": as_floats(block.gates),
            "time": (index + 1) / self._hz,
            "counter": index % self._counter_range,
            "command": np.full(len(block), command),
        }  # fmt: skip
        table = self._constants[None].repeat(len(block), axis=0)
        for family, (places, positions, weights) in self._terms.items():
            if family not in signals:
                raise InputError(f"the rig's frame has {family}, but its source does not")
            values = signals[family].reshape(len(block), -1).take(places, axis=1) * weights
            np.add.at(table.T, positions, values.T)
        return table


def _gate_levels(channel: Channel, module: int | None) -> tuple[float, float]:
    """The low and the high level of a gate, which is a bit of a word if `module` is given."""
    if module is not None:
        return 0, 2.0 ** ((channel.first_bit or 0) + channel.bit_step * module)
    if channel.threshold is None:
        return 0, 1
    swing = abs(channel.threshold) or 1
    return channel.threshold - swing, channel.threshold + swing
