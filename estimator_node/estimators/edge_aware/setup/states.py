"""Where the filter keeps what. `x` holds three runs of N module states, then the arm's."""

import numpy as np
from numpy.typing import NDArray

from estimator_node.kernels import record_type

Gates = NDArray[np.int8]

VOLTAGE, ELASTANCE, LEAKAGE = range(3)
"""Module j's state is x[RUN·N + j]. Elastance is the nameplate's capacitance over the true one,
and leakage is the current at rated voltage."""

# The arm's states are at x[3·N + PLACE]. The first `MOVING` ones move the voltages directly.
STIFFENING = 0
"""By what share an elastance rises with the voltage, per unit. Ceramic capacitors' do."""
CURRENT_OFFSET, RIPPLE = 1, 2
"""Amperes; and the share κ of the arm's voltage steps that bends the current between samples."""
CURRENT_LAG = 3
"""By how many samples the current sensor is later than stated."""
INDEX_ERROR, ANGLE_ERROR, LEVEL_ERROR = range(4, 7)
"""What the gates leave open of the modulator's settings: samples in step with the carrier fit a
whole range of them."""
MOVING = CLAMP_DROP = 7
"""Volts. It is the threshold of the exchange between neighbours, which must follow the above."""
JUNCTION, RESISTANCE, ESR_ERROR, VOLTAGE_LAG = range(MOVING + 1, MOVING + 5)
"""A switch's drop in volts; the ohms by which the arm's resistance, and each capacitor's, exceed
the nameplate's; and by how many samples the voltage sensor is later than stated."""
VOLTAGE_OFFSET = VOLTAGE_LAG + 1
"""Volts. It is the first of one for each voltage sensor, so it comes last."""
PROBE_STEP = VOLTAGE_OFFSET + 1
"""The share κ of a step that the inductor takes up. It exists only if the probe spans it."""

FIRST, VARIANCE, PROCESS_NOISE = range(3)
"""The rows of the prior: each state's first value, its variance, and what a sample adds to that."""

MODULE = record_type(
    # What the gates command
    "gate",  # 1 while it is in, in either direction
    "polarity",  # that direction, 1 or −1
    "next_polarity",  # and the one in which it goes in during this interval
    "edges",  # how many it has in this interval
    "blur",  # the standard deviation of their times, in samples
    "duty_per_index",  # zero where the duty is known
    "duty_per_angle",
    "duty_per_level",
    "duty_error",  # as those three states have it
    "duty_variance",  # of the inserted share
    "extra_coulomb",  # charge that its edges do not show
    "will_be_inserted",  # while sorted edges are shared out
    "pulse_chance",  # that it made the edge which no gate has yet owned up to
    # The switches
    "inserted",  # 1, 0, or −1 for a full bridge in reverse
    "due",  # when dead time ends, as a share of the interval, or inf
    "wrong_chance",  # the chance that `inserted` is wrong at the sample
    "fault",  # the `SwitchFault` that the model has
    "named",  # and the one that is reported
    "exposed",  # whether its level 0 needs the failed switch, as the readings last showed
    "spared_for",  # readings since it last did, or 0 if it never has
    "unsuspected_v",  # its voltage when no fault was last suspected
    # The circuit through one interval
    "per_farad",
    "surplus",  # V/V_rated − 1, within the range that STIFFENING holds for
    "terminal_v",
    "inserted_s",
    "leaking_s",
    "coulomb",
    "ripple_coulomb",
    "clamp_a",
    "held",  # whether its clamp's current has only a diode to pass in the module below
    "forward_v",
    "clamp_error_a",  # how far off `clamp_a` may be
    "clamp_variance",
    "clamp_coulomb",
    "clamp_a_per_v",
    "clamp_coulomb_per_v",
    "next_toggle",  # while a long arm is stepped clamp by clamp
    # What P held when it was last brought up to date
    "variance",
    "apart_std_v",  # of the next module's voltage less this one's
    "capacitance_f",
    "capacitance_std_f",
    "leakage_std_a",
    # The measurement
    "sensor",  # its group's place among the measurements
    "tail",  # what its past toggles still add to its weight
    "weight",  # how much of its voltage the sensor shows
    "on_an_edge",  # whether a toggle of its own leaves that in doubt
    "unseen",  # for how many samples it was inserted since the instant that the sensor shows
    "predicted_v",  # its voltage before the latest correction
    "pulled_v",  # the sum of its recent corrections
    "pulled_variance",  # and of their squares
    "outliers",  # of the readings that held this module, how many in a row
)

TOGGLE = record_type(
    "at",  # as a share of the interval
    "module",
    "change",  # of its `inserted`
    "sooner",  # by how much it may really have been earlier
    "later",
)
