"""Where the filter keeps what. `x` holds three runs of N module states, then the arm's."""

import numpy as np
from numpy.typing import NDArray

from estimator_node.kernels import record_type

Gates = NDArray[np.int8]

VOLTAGE, ELASTANCE, LEAKAGE = range(3)
"""Module j's state is x[RUN·N + j]. Elastance is the nameplate's capacitance over the true one,
and leakage is the current at rated voltage."""

ELASTANCE_SPREAD = 0.1
"""The first σ of one module's elastance against the others'."""

# The arm's states are at x[3·N + PLACE].
JUNCTION, RESISTANCE = range(2)
ESR_ERROR = 2
"""By how much all modules' series resistances exceed the nameplate's."""
VOLTAGE_LAG, CURRENT_LAG = 3, 7
"""By how many samples each sensor is later than stated."""
CURRENT_OFFSET, RIPPLE, CLAMP_DROP = range(4, 7)
"""From here to `LEVEL_ERROR`, the states move the voltages. The others only show in readings."""
STIFFENING = 8
"""By what share an elastance rises with the voltage, per unit. Ceramic capacitors' do."""
INDEX_ERROR, ANGLE_ERROR, LEVEL_ERROR = range(9, 12)
"""What the gates leave open of the modulator's settings: samples in step with the carrier fit a
whole range of them."""
VOLTAGE_OFFSET = 12
"""The first of one for each voltage sensor."""

FIRST, VARIANCE, WANDER = range(3)
"""The rows of the prior: each state's first value, its variance, and what a sample adds to that."""

MODULE = record_type(
    # What the gates command
    "gate",
    "edges",  # how many it has in this interval
    "blur",  # the standard deviation of their times, in samples
    "duty_per_index",  # zero where the duty is known
    "duty_per_angle",
    "duty_per_level",
    "duty_error",  # as those three states have it
    "duty_variance",  # of the inserted share
    "extra_coulomb",  # charge that its edges do not show
    "pulse_chance",  # that it made the edge which no gate has yet owned up to
    # The switches
    "inserted",
    "due",  # when dead time ends, as a share of the interval, or inf
    "doubt",  # the chance that `inserted` is wrong at the sample
    "fault",
    # The circuit through one interval
    "per_farad",
    "surplus",  # V/V_rated − 1, within the range that STIFFENING holds for
    "terminal_v",
    "will_be_inserted",
    "inserted_s",
    "leaking_s",
    "coulomb",
    "ripple_coulomb",
    "clamp_a",
    "held",  # whether its clamp's current has only a diode to pass in the module below
    "forward_v",
    "clamp_doubt_a",  # how far off `clamp_a` may be
    "clamp_variance",
    "clamp_coulomb",
    "clamp_a_per_v",
    "clamp_coulomb_per_v",
    # A long arm's interval and block
    "next_toggle",
    "own_variance",  # that its voltage has gained
    "exchange_variance",  # of the charge that its clamp has moved
    "spread_variance",  # the part of that which has since spread to other modules
    # What P held when it was last brought up to date
    "variance",
    "apart_std_v",  # of the next module's voltage less this one's
    "capacitance_f",
    "capacitance_std_f",
    "leakage_std_a",
    # The measurement
    "sensor",  # its group's place among the measurements
    "weight",  # how much of its voltage the sensor shows
    "unseen",  # for how many samples it was inserted since the instant that the sensor shows
    "rejections",  # of the samples that held this module, how many in a row
    pooled=6,  # what `pool_intervals` has summed
)

REACH = 2.5
"""In standard deviations of its time: how much sooner or later a toggle may have been."""
TOGGLE = record_type(
    "at",  # as a share of the interval
    "module",
    "sooner",  # by how much it may really have been earlier
    "later",
)
