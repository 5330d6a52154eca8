"""Where the filter keeps what. `x` holds three runs of N module states, then the arm's."""

from estimator_node.estimators.records import record_type

VOLTAGE, ELASTANCE, LEAKAGE = range(3)
"""Module j's state is x[RUN·N + j]. Elastance is the nameplate's capacitance over the true one."""
JUNCTION, RESISTANCE, VOLTAGE_OFFSET, CURRENT_OFFSET, RIPPLE, CLAMP_DROP = range(6)
"""The arm's states are at x[3·N + PLACE]."""
ARM_STATES = 6

MODULE = record_type(
    # The modulator
    "carrier_shift",  # φ_j, in turns
    "level_share",  # δ_j / Δ
    "shift",  # the known part of what is added to the reference in this interval
    "margin",  # the reference less the carrier, at the latest sample
    "start_margin",  # and at the start of the interval
    "signed_offset",
    # The switches
    "gate",
    "inserted",
    "due",  # when dead time ends, as a share of the interval, or inf
    "doubt",  # the chance that `inserted` is wrong at the sample
    "duty_error",  # the variance of the inserted share
    # The circuit through one interval
    "per_farad",
    "terminal_v",
    "share",
    "coulomb",
    "ripple_coulomb",
    "clamp_a",
    "clamp_coulomb",
    "clamp_a_per_v",
    "clamp_coulomb_per_v",
    # Evidence that the module has changed
    "rejections",
    "fast_score",
    "fast_weight",
    "slow_score",
    "slow_weight",
)

ARM = record_type(
    # The modulator
    "acquired",
    "level_adjustment",
    "level_sign",
    "start_reference",
    "margin_variance",
    "misfit",  # the recent share of gates that the modulator got wrong
    "unlocked_for",
    # The sensors
    "measured_a",  # the latest finite reading, which the modulator takes its sign from
    "start_a",
    "end_a",
    "rise_a",
    "current_variance",
    "current_squares",
    "current_count",
    "current_missing",
    "current_repeats",
    "last_v",
    "last_inserted",
    "frozen",
    "voltage_variance",
    # Totals, for the health figures
    "samples",
    "gates_seen",
    "wrong_gates",
    "unfit_samples",
    "offered",
    "accepted",
    "innovation_squares",
    "normalised_squares",
    "reopenings",
)
