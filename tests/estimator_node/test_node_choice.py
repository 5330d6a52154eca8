import pytest

from estimator_node.protocol.frames import Kind, Message
from estimator_node.protocol.node_choice import NodeChoice
from plant_models.errors import RunError


def said(instance, kind, sequence, **fields):
    return Message(kind, "", sequence, fields | ({"instance": instance} if instance else {}))


@pytest.fixture
def choice():
    choice = NodeChoice()
    assert choice.admits(said("a", Kind.HEALTH, 0), 0)
    return choice


def test_a_restarted_node_takes_over_and_is_no_namesake(choice):
    assert not choice.admits(said("b", Kind.STATE, 5), 0.3)
    assert choice.admits(said("a", Kind.STATE, 4), 0.3)  # a straggler from before its death
    assert choice.admits(said("b", Kind.STATE, 8), 1.5)
    assert (choice.address(), choice.namesakes) == ({"instance": "b"}, [])


@pytest.mark.parametrize("order", ["ab", "ba"])
def test_a_node_that_answers_the_same_ping_is_never_used(choice, order):
    for instance in order:
        assert choice.admits(said(instance, Kind.STATE, 3), 0.1) == (instance == "a")
    assert not choice.admits(said("b", Kind.STATE, 50), 100)
    assert choice.namesakes == ["b"]


def test_a_namesakes_refusal_does_not_count(choice):
    assert not choice.admits(said("b", Kind.REFUSAL, 0), 100)


def test_two_nodes_that_name_no_instance_are_refused_but_a_repeat_is_not():
    choice = NodeChoice()
    for _ in range(2):
        assert choice.admits(said(None, Kind.ESTIMATES, 1, compute_us=10), 0)
    choice.expect_repeats(2)
    assert choice.admits(said(None, Kind.ESTIMATES, 1, compute_us=11), 0)
    choice.admits(said(None, Kind.ESTIMATES, 2, compute_us=10), 0)
    with pytest.raises(RunError, match="two nodes"):
        choice.admits(said(None, Kind.ESTIMATES, 2, compute_us=11), 0)
