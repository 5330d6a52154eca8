import re

import numpy as np
import pytest

from orchestrator import InputError, load_scenario
from orchestrator.plants.channels import ChannelMap

OWN = ["v_arm_upper", "i_arm_upper", "gate_upper_1", "gate_upper_2"]


def mapped(names, rows, **channels):
    scenario = load_scenario(
        "balanced", {"converter.modules": 2, "truth": None, "channels": channels}
    )
    found = ChannelMap(scenario, names, "rig")
    return found, found.block(0, np.array(rows, float)[:, found.positions])


def test_own_names_need_no_map_whatever_their_order_and_case():
    names = ["Gate_Upper_2", "other", " I_ARM_UPPER ", "gate_upper_1", "v_arm_upper"]
    found, block = mapped(names, [[1, 9, -3, 0, 100]])
    assert found.arms == ("upper",)
    assert (block.v_arm.item(), block.i_arm.item(), block.gates.tolist()) == (100, -3, [[[0, 1]]])
    assert "lower" in found.warnings[0]


def test_name_position_scale_offset_sign_and_analog_gates():
    _, block = mapped(
        ["CH1", "CH2", "CH3", "CH4"],
        [[2, 0.5, 4.8, 4.9], [2, 0.5, 0.2, np.nan]],
        v_arm_lower={"source": "ch1", "scale": 100, "offset": 1},
        i_arm_lower={"source": 2, "scale": 10, "sign": -1},
        gate_lower_1={"source": "CH3", "threshold": 2.5},
        gate_lower_2={"source": "CH4", "threshold": 2.5, "sign": -1},
    )
    assert (block.v_arm[0, 0], block.i_arm[0, 0]) == (201, -5)
    assert block.gates[:, 0].tolist() == [[1, 0], [0, -1]]


@pytest.mark.parametrize(
    ("bits", "word", "gates"),
    [
        ({}, 0b01, [1, 0]),
        ({"first_bit": 4}, 0b100011, [0, 1]),
        ({"first_bit": 7, "bit_step": -1}, 0b10000000, [1, 0]),
        ({"bit_step": 2}, 0b0110, [0, 1]),
        ({"first_bit": 14}, -32768, [0, 1]),
        ({}, np.nan, [-1, -1]),
    ],
)
def test_gates_packed_in_a_word(bits, word, gates):
    _, block = mapped([*OWN[:2], "word"], [[1, 1, word]], gate_upper={"source": "word"} | bits)
    assert block.gates[0, 0].tolist() == gates


def test_a_probe_on_one_capacitor_is_kept_for_scoring():
    _, block = mapped([*OWN, "v_cap_upper_2"], [[1, 1, 0, 0, 47]])
    np.testing.assert_array_equal(block.v_cap, [[[np.nan, 47]]])


@pytest.mark.parametrize(
    ("names", "channels", "message"),
    [
        (
            OWN[:3],
            {},
            "gate_upper_2 is missing; map it in [channels] if it has another name. The gates are "
            "indispensable",
        ),
        ([*OWN, "gate_upper_3"], {}, "has gate_upper_3, but converter.modules is 2"),
        ([*OWN, "v_arm_upper"], {}, "2 columns named 'v_arm_upper'"),
        (OWN, {"v_arm_upper": 9}, "has 4 columns, but channels.v_arm_upper asks for number 9"),
        (OWN, {"v_arm_uper": 1}, "did you mean v_arm_upper?"),
        (OWN, {"gate_upper_1": {"source": 1, "scale": 5}}, "set channels.gate_upper_1.threshold"),
        (OWN, {"gate_upper": {"source": 1, "scale": 0.5}}, "not a whole number"),
        (OWN, {"gate_upper": {"source": 1, "first_bit": 52}}, "do not fit"),
        (OWN, {"v_arm_upper": {"source": 1, "threshold": 1}}, "only a single gate"),
    ],
)
def test_a_mismatch_is_named(names, channels, message):
    with pytest.raises(InputError, match=re.escape(message)):
        mapped(names, [[1] * len(names)], **channels)
