"""A password in a URL reaches no message, wherever the URL is given."""

import traceback

import pytest
from hypothesis import given
from hypothesis import strategies as st

from estimator_node.mqtt.address import parse_broker
from orchestrator import CoSimulation, InputError, load_scenario, sweep
from orchestrator.plants.rig.url import parse_url
from orchestrator.scenario.rig_keys import RigSettings
from tests.processes import assert_refused, mmc_hil

PIECES = st.lists(st.sampled_from([*"/#?@:&=[] %\\", "12", "x"]), max_size=3).map("".join)
SCHEMES = ["udp://", "tcp://", "mqtt://", "MQTTS://", "rio://", "https://", ""]


@given(
    scheme=st.sampled_from(SCHEMES),
    user=st.sampled_from(["me", "me@lab"]),
    around=st.tuples(PIECES, PIECES),
    rest=st.sampled_from(["", ":1", ":1?format=raw", ":1/lab/mmc?format=json"]),
)
def test_no_refusal_or_label_repeats_a_password(scheme, user, around, rest):
    url = f"{scheme}{user}:{around[0]}sesame{around[1]}@127.0.0.1{rest}"
    for take in (parse_broker, lambda url: parse_url(url, RigSettings()).label):
        try:
            said = str(take(url))
        except InputError as error:
            said = "".join(traceback.format_exception(error, limit=0))
        assert "sesame" not in said


@pytest.mark.parametrize(
    "plant",
    ["me:se/same@127.0.0.1:1", ["a.csv", "udp://me:se#same@h:1"], "udp://h:1?password=sesame"],
)
def test_a_run_refuses_it_before_anything_else(plant):
    with pytest.raises(InputError, match=r"^(?!.*same).*credentials"):
        CoSimulation("realistic", plant=plant)


def test_a_scenario_s_name_and_a_scheduler_are_refused_too(tmp_path):
    url = "tcp://me:se/same@127.0.0.1:1"
    with pytest.raises(InputError, match=r"^(?!.*same).*credentials"):
        load_scenario(url)
    with pytest.raises(InputError, match=r"^(?!.*same).*credentials"):
        sweep("balanced", {"modulation.index": [0.5]}, scheduler=url, out=tmp_path)


@pytest.mark.parametrize("word", ["ws://me:se#same@h", "--unknown=mqtt://me:sesame@h"])
def test_the_command_refuses_it_wherever_it_stands(word):
    done = mmc_hil("fmu", "a.fmu", word)
    assert_refused(done, 2, "credentials")
    assert "same" not in done.stderr


def test_an_at_sign_may_stand_in_a_topic_and_in_a_files_name():
    assert parse_url("mqtt://h:1/lab@2/mmc?format=raw", RigSettings()).path == "lab@2/mmc"
    assert (
        parse_url("rio://h/RIO0?bitfile=/me@lab/a", RigSettings()).settings.bitfile == "/me@lab/a"
    )
