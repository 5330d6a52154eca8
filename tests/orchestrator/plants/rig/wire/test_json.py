import json
import socket

import numpy as np
import pytest

from orchestrator.plants.rig.opening import open_rig
from plant_models.errors import RunError
from tests.orchestrator.plants.rig import rigs
from tests.orchestrator.plants.rig.rigs import assert_samples, named, received, sample, scenario_of


def text(content):
    return json.dumps(content).encode()


def untidy(k):
    """Other case and order, Booleans, values that we do not know, a BOM and a padded buffer."""
    values = {name.upper(): bool(v) if "gate" in name else v for name, v in named(k).items()}
    content = dict(reversed(values.items())) | {"state": "läuft", "limits": {"low": 1}}
    return json.dumps(content, indent=2, ensure_ascii=False).encode("utf-8-sig") + b"\r\n\0\0"


FORMS = {
    "VILLASnode's": lambda ks: text([{"sequence": k, "data": sample(k)} for k in ks]),
    "lists": lambda ks: text([sample(k) for k in ks]),
    "objects": lambda ks: text([named(k) for k in ks]),
    "columns": lambda ks: text({name: [named(k)[name] for k in ks] for name in named(0)}),
    "one list": lambda ks: text(sample(*ks)),
    "one object": lambda ks: text(named(*ks)),
    "one untidy object": lambda ks: untidy(*ks),
}


@pytest.mark.parametrize("form", FORMS)
async def test_each_form_with_loss(form):
    size = 1 if form.startswith("one") else 4
    frames = [FORMS[form](range(k, k + size)) for k in range(0, 40, size) if k != 8]
    block, report = await received(scenario_of(40), "format=json", frames)
    assert_samples(block, [np.nan if 8 <= k < 8 + size else k for k in range(40)])
    assert report.warnings == []


async def test_the_sequence_places_samples_that_have_no_time():
    frames = [rigs.villas_json(k, sample(k)[1:]) for k in (0, 1, 3, 2, 5)]
    query = "format=json&frame=*_upper,gate_upper_*,*_lower,gate_lower_*&reorder_s=0.3"
    block, report = await received(scenario_of(6), query, frames)
    assert "steps that it fails to send cannot be seen" in report.warnings[0]
    assert_samples(block, [0, 1, 2, 3, np.nan, 5])


async def test_the_channel_map_names_the_rigs_own_keys():
    channels = {
        "time": {"source": "t_ms", "scale": 0.001},
        "gate_upper": "Gates",
        "v_cap_upper_2": "Uc",
    }
    channels |= {"v_arm_upper": {"source": "U arm", "scale": 1000.0}}
    lower = {name: value for name, value in named(3).items() if "lower" in name}
    own = {"U arm": 1.5, "i_arm_upper": None, "Gates": 5, "Uc": 1190}
    frames = [text({"t_ms": k / 10} | own | lower) for k in range(5)]
    block, _ = await received(scenario_of(5, channels=channels), "format=json", frames)
    assert (block.v_arm[4].tolist(), block.v_cap[4, 0, 1]) == ([1500, 9597], 1190)
    assert block.gates[4, 0].tolist() == [1, 0, 1, 0, 0, 0, 0, 0]
    assert np.isnan(block.i_arm[:, 0]).all()


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        (text({"t": 1, "u": 2}), "lacks time; .* It has: t, u"),
        (text(named(1) | {"i_arm_upper": "1,5"}), 'the value "1,5" is not a number'),
        (text(named(1) | {"v_arm_upper": 10**400}), "out of all range"),
        (text(sample(1)[:11]), "holds 11 values, but a sample has 21"),
        (text(named(1))[:-9], "it is not JSON"),
        (b"[" * 5000, "it is not JSON"),
    ],
    ids=range(6),
)
async def test_a_bad_message_is_explained(frame, cause):
    with pytest.raises(RunError, match=cause):
        await received(scenario_of(20), "format=json&connect_timeout_s=0.3", [frame])


async def test_a_bad_line_in_a_stream_is_one_lost_sample():
    lines = [text(named(k) | ({"i_arm_upper": "?"} if k == 12 else {})) + b"\n" for k in range(20)]
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"tcp://127.0.0.1:{server.getsockname()[1]}?format=json"
        async with rigs.listening(url, scenario_of(20)) as plant:
            with server.accept()[0] as rig:
                rig.sendall(b"".join(lines[:10]))
                first = await plant.read(5)
                rig.sendall(b"".join(lines[10:]))
                block = await rigs.read_all(plant, blocks=[first])
    assert_samples(block, [np.nan if k == 12 else k for k in range(20)])
    assert plant.report().counters["malformed_frames"] == 1


def test_the_emulators_messages_stay_under_villasnodes_1500_bytes():
    url = rigs.free_url("udp", "format=json")
    with socket.socket(type=socket.SOCK_DGRAM) as inbox:
        inbox.bind(("127.0.0.1", rigs.port_of(url)))
        with rigs.emulator_thread(rigs.scenario_of(100), url, samples_per_frame=50) as emulator:
            pass
        messages = rigs.heard(inbox)
    assert [x["sequence"] for each in messages for x in json.loads(each)] == list(range(100))
    assert (750 < max(map(len, messages)) < 1500, emulator.warnings) == (True, [])


@pytest.mark.parametrize(("modules", "fits"), [(50, True), (100, False)])
async def test_a_long_command_is_rounded_to_fit_villasnode_or_else_named(modules, fits):
    keys = {
        "converter__modules": modules,
        "rig__frame": ["v_arm_upper", "i_arm_upper", "v_arm_lower", "i_arm_lower", "gate_*"],
    }
    scenario, url = rigs.scenario_of(9, **keys), rigs.free_url("udp", "format=json")
    offsets = {
        f"signed_offset_{a}_{j + 1}": 1 / 30 for a in ("upper", "lower") for j in range(modules)
    }
    with rigs.udp_rig(url) as rig:
        async with open_rig(url, scenario, allow_commands=True) as plant:
            rig.send(rigs.villas_json(0, [0] * (4 + 2 * modules)))
            await plant.read(1)
            plant.set_inputs(offsets)
            message = rig.recv(9999)
    assert json.loads(message)[0]["data"][-1] == pytest.approx(1 / 30, rel=1e-7)
    assert (len(message) < 1500, any("VILLASnode" in x for x in plant.notices())) == (
        fits,
        not fits,
    )
