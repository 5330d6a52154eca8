"""Gates that are in each other's places."""

from dataclasses import replace

import pytest

from orchestrator import InputError
from orchestrator.calibration.checks import wiring
from tests.orchestrator.calibration import made_up


def test_swapped_columns_are_mended_but_swapped_bits_of_a_word_are_refused():
    columns = made_up.swapped(made_up.leg_columns(), ("gate_upper_3", "gate_upper_4"))
    recording = made_up.as_recording(columns)
    mended = wiring.mended(recording, wiring.find_swapped_gates(made_up.MODEL, recording))
    assert wiring.mended_channels(made_up.SCENARIO, mended) == {
        "gate_upper_3": {"source": "gate_upper_4"},
        "gate_upper_4": {"source": "gate_upper_3"},
    }
    with pytest.raises(InputError, match=r"gates 3 and 4 are swapped\. They are the bits of one"):
        wiring.mended_channels(made_up.SCENARIO, replace(mended, columns=frozenset({"gate_upper"})))
