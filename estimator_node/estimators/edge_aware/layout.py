"""Where the filter keeps what. `x` holds three runs of N module states, then the arm's."""

from estimator_node.estimators.records import record_type

VOLTAGE, ELASTANCE, LEAKAGE = range(3)
"""Module j's state is x[RUN·N + j]. Elastance is the nameplate's capacitance over the true one,
and leakage is the current at rated voltage."""
JUNCTION, RESISTANCE, VOLTAGE_OFFSET, CURRENT_OFFSET, RIPPLE, CLAMP_DROP = range(6)
INDEX_ERROR, LEVEL_ERROR = range(6, 8)
"""The arm's states are at x[3·N + PLACE]. The last two are what the gates leave open of the
modulator's settings: samples in step with the carrier fit a whole range of them."""

MODULE = record_type(
    # The modulator
    "carrier_shift",  # φ_j, in turns
    "level_share",  # δ_j / Δ
    "shift",  # the known part of what is added to the reference in this interval
    "margin",  # the reference less the carrier, at the latest sample
    "signed_offset",
    # The switches
    "gate",
    "inserted",
    "due",  # when dead time ends, as a share of the interval, or inf
    "duty_per_index",  # zero where the duty is known
    "duty_per_level",
    "doubt",  # the chance that `inserted` is wrong at the sample
    "duty_variance",  # of the inserted share
    # The circuit through one interval
    "per_farad",
    "terminal_v",
    "will_be_inserted",
    "inserted_s",
    "leaking_s",
    "coulomb",
    "ripple_coulomb",
    "clamp_a",
    "forward_v",
    "clamp_variance",
    "clamp_coulomb",
    "clamp_a_per_v",
    "clamp_coulomb_per_v",
    "rejections",  # of the samples that held this module, how many in a row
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
    "surprised",
    "shared_duty_variance",
    # The sensors
    "measured_a",  # the latest finite reading, which the modulator takes its sign from
    "start_a",
    "end_a",
    "rise_a",
    "current_variance",
    "current_squares",
    "aperiodic_a",  # what the harmonics leave unexplained
    "aperiodic_squares",
    "current_count",
    "current_missing",
    "current_repeats",
    "last_v",
    "last_inserted",
    "frozen",
    "voltage_variance",
    "junction_signs",
    # Changes
    "level_v",  # the modules' mean voltage, less its ripple
    "next_closing",  # counted in accepted samples
    "next_reopening",
    # Totals, for the health figures
    "samples",
    "gates_seen",
    "wrong_gates",
    "unfit_samples",
    "offered",
    "accepted",
    "innovation_squares",
    "normalised_squares",
    "voltage_steps",
    "reopenings",
    "restarts",
)
