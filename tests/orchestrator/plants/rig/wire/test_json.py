import json
import socket

import numpy as np
import pytest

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
