from dataclasses import replace

import numpy as np
import pytest

from estimator_node import ArmEstimates, ArmSamples, Controller
from estimator_node.balancer.balancer import Balancer
from estimator_node.balancer.controllers import Controllers
from estimator_node.balancer.lookahead import Lookahead
from estimator_node.plugins import name_of
from orchestrator import InputError, load_scenario


def command(voltage_v, std_v=1.0, v_arm=4800.0, overrides=None):
    job = load_scenario("closed-loop", overrides).job_settings(["upper"])
    samples = ArmSamples(v_arm=np.array([v_arm]), i_arm=np.ones(1), gates=np.zeros((1, 8), "i1"))
    estimates = ArmEstimates(voltage_v=np.array([voltage_v]), std_v=np.full((1, 8), std_v))
    return Balancer(job, Controllers()).command(0, [samples], [estimates])


def test_a_low_module_is_charged_in_proportion():
    offsets = command([1188.0, 1212.0, *[1200.0] * 6])
    np.testing.assert_allclose(offsets, [[0.05, -0.05, 0, 0, 0, 0, 0, 0]], atol=1e-12)


def test_offsets_are_limited_and_keep_a_zero_mean():
    offsets = command([600.0, *[1200.0] * 7])
    assert offsets.max() == pytest.approx(0.1)
    assert offsets.sum() == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    "doubt", [{"std_v": 25.0}, {"std_v": np.nan}, {"v_arm": np.nan}, {"voltage_v": [np.nan] * 8}]
)
def test_there_is_no_command_in_doubt(doubt):
    assert command(**{"voltage_v": [1200.0] * 8} | doubt) is None


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ({"balancer.controller": "proportionnal"}, "did you mean 'proportional'"),
        ({"balancer.options.gian": 1}, "its options: gain"),
        ({"balancer.options.gain": -1}, "gain must be"),
    ],
)
def test_a_wrong_controller_is_named(overrides, cause):
    with pytest.raises(InputError, match=cause):
        command([1200.0] * 8, overrides=overrides)


def test_one_doubtful_module_of_any_arm_withholds_every_command():
    job = load_scenario("closed-loop").job_settings()
    balancer, voltage_v = Balancer(job, Controllers()), np.full((1, 8), 1200.0)
    samples = ArmSamples(v_arm=np.ones(1), i_arm=np.ones(1), gates=np.zeros((1, 8), "i1"))

    def given(std_v, lower=samples):
        sure = ArmEstimates(voltage_v=voltage_v, std_v=np.ones((1, 8)))
        other = ArmEstimates(voltage_v=voltage_v, std_v=np.array([[1.0] * 7 + [std_v]]))
        return balancer.command(0, [samples, lower], [sure, other]) is not None

    assert given(23.9)
    assert not given(24.1)
    assert not given(1.0, replace(samples, i_arm=np.array([np.nan])))


def test_periods_end_at_the_same_samples_in_any_block():
    balancer = Balancer(load_scenario("closed-loop").job_settings(), Controllers())
    assert list(balancer.rows(0, 25)) == [9, 19]
    assert list(balancer.rows(25, 15)) == [4, 14]


@pytest.mark.parametrize(
    ("current_a", "in_force", "gain_v"),
    [(60.0, 1, [0, 0, 10]), (-60.0, 1, [-10, 0, 0]), (60.0, 0, [0, 10, 10]), (60.0, 2, [0, 0, 0])],
)
def test_a_sorter_counts_the_charge_of_the_orders_on_their_way(current_a, in_force, gain_v):
    """60 A for 1 ms into 6 mF are 10 V, and one module of three is inserted."""
    setup = load_scenario("sorted", {"converter.modules": 3}).job_settings().setup("upper")
    lookahead, orders = Lookahead(setup, 10), np.array([[1, 0, -1], [0, 1, -1], [-1, 0, 1]]) / 100
    for offsets in orders:
        lookahead.sent(offsets)
    samples = ArmSamples(
        v_arm=np.ones(1),
        i_arm=np.array([current_a]),
        gates=np.array([[1, 0, 0]], "i1"),
        signed_offset=orders[None, in_force],
    )
    assert lookahead.predict(samples, 0, np.zeros(3)) == pytest.approx(gain_v)
    found_f = np.array([0.004, 0.0, 1.0])  # the last two are taken as half and twice the nameplate
    scaled_v = np.multiply(gain_v, [1.5, 2, 0.5])
    assert lookahead.predict(samples, 0, np.zeros(3), found_f) == pytest.approx(scaled_v)


class Echo(Controller):
    """Its first offset is the first module's voltage times the current."""

    def update(self, voltage_v, current_a):
        return np.array([1, -1, 0, 0, 0, 0, 0, 0]) * voltage_v[0] * current_a


def test_each_arm_gets_its_own_sample_and_its_own_limit():
    name = name_of(Echo)
    job = load_scenario("closed-loop", {"balancer.controller": name}).job_settings()
    estimates = ArmEstimates(voltage_v=np.array([[0.01] * 8, [0.02] * 8, [0.03] * 8]))
    samples = [
        ArmSamples(v_arm=np.ones(3), i_arm=np.array([0, amps, 0.0]), gates=np.zeros((3, 8), "i1"))
        for amps in (2, -50)
    ]
    offsets = Balancer(job, Controllers([name])).command(1, samples, [estimates] * 2)
    assert offsets[:, 0] == pytest.approx([0.04, -0.1])


def test_a_sorter_expects_the_last_cycles_current_and_forgets_a_withheld_order():
    job = load_scenario("sorted", {"converter.modules": 2}).job_settings(["upper"])
    balancer, estimates = (
        Balancer(job, Controllers()),
        ArmEstimates(voltage_v=np.array([[0.0, 72]])),
    )

    def lead_v(current_a):
        """Of the second module over the first, which is the lower and so is charged."""
        gates = np.array([[1, 0]], "i1")
        samples = ArmSamples(v_arm=np.ones(1), i_arm=np.array([current_a]), gates=gates)
        return 2 * job.converter.rated_module_v * balancer.command(0, [samples], [estimates])[0, 0]

    cycle_a = [60.0] * 10 + [180.0] * 10  # 10 V and 30 V a period
    leads_v = [lead_v(current_a) for current_a in 2 * cycle_a]
    assert [leads_v[k] for k in (0, 9, 25, 29, 35)] == pytest.approx([72, 62, 62, 52, 42])
    balancer.withhold()
    assert lead_v(60.0) == pytest.approx(72)


def one_sample(current_a, gates=(1, 0), **signals):
    gates = np.array([gates], "i1")
    return ArmSamples(v_arm=np.ones(1), i_arm=np.array([current_a]), gates=gates, **signals)


class Meddling(Controller):
    """It asks mostly for one common offset, and spoils the array that it is given."""

    def update(self, voltage_v, current_a):
        voltage_v[:] = 0
        return 0.05 + np.linspace(-0.007, 0.007, 8) * current_a


def test_the_mean_is_removed_and_warned_of_only_where_it_is_most_of_the_command():
    name = name_of(Meddling)
    job = load_scenario("closed-loop", {"balancer.controller": name}).job_settings()
    balancer, voltage_v = Balancer(job, Controllers([name])), np.full((1, 8), 1200.0)
    samples = [one_sample(current_a, [0] * 8) for current_a in (1.0, 14.0)]
    offsets = balancer.command(0, samples, [ArmEstimates(voltage_v=voltage_v)] * 2)
    assert offsets[:, 0] == pytest.approx([-0.007, -0.098])
    assert [len(balancer.warnings(arm)) for arm in (0, 1)] == [1, 0]
    assert (voltage_v == 1200).all()


@pytest.mark.parametrize("enabled", [True, False])
def test_a_balancer_without_protection_says_what_it_lacks(enabled):
    job = load_scenario("closed-loop", {"protection.enabled": enabled}).job_settings()
    warnings = Balancer(job, Controllers()).warnings(0)
    assert ["stuck sensor" in each for each in warnings] == [True] * (not enabled)


def test_doubt_is_judged_at_the_periods_own_sample():
    balancer = Balancer(load_scenario("closed-loop").job_settings(["upper"]), Controllers())
    samples = ArmSamples(v_arm=np.ones(2), i_arm=np.ones(2), gates=np.zeros((2, 8), "i1"))
    estimates = ArmEstimates(voltage_v=np.ones((2, 8)), std_v=np.array([[99.0] * 8, [1.0] * 8]))
    assert [balancer.command(row, [samples], [estimates]) is None for row in (0, 1)] == [1, 0]


@pytest.mark.parametrize("kind", ["nearest-level", "level-shifted", "held"])
@pytest.mark.parametrize(
    "doubt", [{"std_v": np.full((1, 2), 1e4)}, {"voltage_v": np.full((1, 2), np.nan)}]
)
def test_each_arms_orders_are_its_own_outlast_a_restart_and_end_with_a_doubt(kind, doubt):
    keys = {"converter.modules": 2, "modulation.kind": kind, "modulation.carrier_hz": 1000.0}
    job = load_scenario("sorted", keys).job_settings()
    first, second = Balancer(job, Controllers()), Balancer(job, Controllers())
    estimates = [ArmEstimates(voltage_v=np.array([each])) for each in ([0.0, 72], [72, 0.0])]
    samples = [one_sample(60.0)] * 2
    first.command(0, samples, estimates)
    for name, array in second.state().items():
        array[...] = first.state()[name]

    def leads_v():
        return 2 * job.converter.rated_module_v * second.command(0, samples, estimates)[:, 0]

    assert leads_v() == pytest.approx([62, -62])
    assert second.command(0, samples, [estimates[0], replace(estimates[1], **doubt)]) is None
    assert leads_v() == pytest.approx([72, -72])


def test_orders_on_their_way_meet_the_current_of_their_own_period():
    """The current is 60 A, but 180 A at the end of each cycle's fifth period."""
    setup = load_scenario("sorted", {"converter.modules": 2}).job_settings().setup("upper")
    lookahead, in_force = Lookahead(setup, 10), np.array([0.5, -0.5])
    for period in range(18):
        lookahead.predict(one_sample(180.0 if period == 4 else 60.0), 0, np.zeros(2))
        lookahead.sent(in_force)
    lookahead.skipped()  # it must still count as a period, and must charge no module
    for offsets in ([0.01, -0.01], [-0.01, 0.01]):
        lookahead.predict(one_sample(60.0), 0, np.zeros(2))
        lookahead.sent(np.array(offsets))
    gain_v = lookahead.predict(one_sample(60.0, signed_offset=in_force[None]), 0, np.zeros(2))
    assert gain_v == pytest.approx([10, 20])


@pytest.mark.parametrize(("levels", "gain_v"), [([1, 0], [10, 0]), ([-1, 0], [0, -10])])
def test_a_full_bridge_in_reverse_is_discharged_and_so_is_chosen_last(levels, gain_v):
    keys = {"converter.modules": 2, "converter.bridge": "full", "converter.clamps": False}
    lookahead = Lookahead(load_scenario("sorted", keys).job_settings().setup("upper"), 10)
    lookahead.sent(np.array([0.01, -0.01]))
    samples = one_sample(60.0, levels=np.array([levels], float))
    assert lookahead.predict(samples, 0, np.zeros(2)) == pytest.approx(gain_v)


class Fickle(Controller):
    """It gives no numbers under a negative current."""

    def update(self, voltage_v, current_a):
        return np.full(8, np.nan if current_a < 0 else 1e-7)


def test_only_a_controller_that_mostly_gives_no_numbers_is_warned_of():
    name = name_of(Fickle)
    job = load_scenario("closed-loop", {"balancer.controller": name}).job_settings()
    balancer, estimates = (
        Balancer(job, Controllers([name])),
        [ArmEstimates(voltage_v=np.ones((1, 8)))] * 2,
    )
    told = []
    for lower_a in (1.0, -1.0, -1.0):
        balancer.command(0, [one_sample(amps, [0] * 8) for amps in (1.0, lower_a)], estimates)
        told.append([["mostly open" in each for each in balancer.warnings(arm)] for arm in (0, 1)])
    assert told == [[[], []], [[], []], [[], [True]]]
