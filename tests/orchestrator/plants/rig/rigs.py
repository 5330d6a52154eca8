"""Rigs for tests. Their frames are written from the formats' descriptions, not by our codecs."""

import contextlib
import json
import socket
import struct
import threading

import numpy as np
import psutil

from orchestrator.plants.rig.emulator.running import open_emulator
from orchestrator.plants.rig.opening import open_rig
from orchestrator.plants.simulated.simulation import simulate
from orchestrator.scenario.loading import load_scenario
from orchestrator.scenario.rig_keys import EmulatorSettings
from orchestrator.signals import join_blocks
from tests.processes import free_port, is_gone

HZ = 10_000
SAFE = [0, 0.9, 0.02, *[0] * 16]
"""The default command frame of `realistic` and `closed-loop`, at its safe values."""


def scenario_of(samples, preset="realistic", **keys):
    """Keys are written as `rig__address`."""
    overrides = {key.replace("__", "."): value for key, value in keys.items()}
    return load_scenario(preset, {"duration_s": samples / HZ} | overrides)


def sample(k, hz=HZ):
    """Sample k of the default frame, in numbers that a float32 holds. `v_arm_upper` is k."""
    gates = [k >> bit & 1 for bit in range(8)]
    return [(k + 1) / hz, k, -0.5 * k, *gates, 9600 - k, 2.25, *gates[::-1]]


def default_frames(block):
    columns = [(np.arange(len(block)) + 1) / HZ]
    for arm in range(block.v_arm.shape[1]):
        columns += [block.v_arm[:, arm], block.i_arm[:, arm], block.gates[:, arm]]
    return np.column_stack(columns)


def simulated_datagrams(samples, each=100):
    """`closed-loop` as LabVIEW sends it, since a balancer acts only on signals that it trusts."""
    rows = default_frames(simulate(scenario_of(samples, "closed-loop")))
    frames = [labview(0, row) for row in rows]
    return [b"".join(frames[start : start + each]) for start in range(0, samples, each)]


def send_simulated(rig, samples):
    for datagram in simulated_datagrams(samples):
        rig.send(datagram)


def named(k):
    """Sample k by the names of its values."""
    each_arm = ["v_arm_{}", "i_arm_{}", *(f"gate_{{}}_{j}" for j in range(1, 9))]
    names = ["time", *(name.format(arm) for arm in ("upper", "lower") for name in each_arm)]
    return dict(zip(names, sample(k), strict=True))


def opal(number, values):
    return struct.pack(f"<hIh{len(values)}d", 1, number % 2**32, 8 * len(values), *values)


def opal_padded(number, values):
    return struct.pack(f"@hIh{len(values)}d", 1, number % 2**32, 8 * len(values), *values)


def opal_cut(number, values):
    """As OPAL-RT's example sends it, if a compiler pads its header: 8 + msg_len bytes."""
    return opal_padded(number, values)[: 8 + 8 * len(values)]


def opal_cut_after_spare(number, values):
    return opal_cut(number, [*values, 77.0])


def villas(number, values):
    return struct.pack(
        f">BBHIII{len(values)}f", 0x20, 0, len(values), number % 2**32, 7, 9, *values
    )


def raw(_number, values):
    return struct.pack(f"<{len(values)}f", *values)


def raw_doubles(_number, values):
    return struct.pack(f"<{len(values)}d", *values)


def labview(_number, values):
    return struct.pack(f">i{len(values)}d", len(values), *values)


def labview_command(frame):
    """The values of the default command frame."""
    return list(struct.unpack(">4x19d", frame))


def villas_json(number, values):
    return json.dumps([{"ts": {"origin": [7, 9]}, "sequence": number, "data": values}]).encode()


def free_url(scheme, query):
    return f"{scheme}://127.0.0.1:{free_port(scheme)}?{query}"


def port_of(url):
    return int(url.partition("?")[0].rpartition(":")[2])


def udp_rig(url):
    rig = socket.socket(type=socket.SOCK_DGRAM)
    rig.bind(("127.0.0.1", 0))
    rig.connect(("127.0.0.1", port_of(url)))
    rig.settimeout(30)
    return rig


def heard(rig):
    """Every datagram that is waiting."""
    rig.setblocking(False)
    found = []
    with contextlib.suppress(BlockingIOError):
        while True:
            found.append(rig.recv(65_536))
    return found


def listening(url, scenario):
    return open_rig(url, scenario, allow_commands=False)


async def received(scenario, query, frames):
    """All that a run reads of these datagrams, and its plant's report."""
    url = free_url("udp", query)
    async with listening(url, scenario) as plant:
        with udp_rig(url) as rig:
            for frame in frames:
                rig.send(frame)
            return await read_all(plant), plant.report()


async def read_all(plant, most=100, blocks=()):
    """`blocks` are those read before."""
    blocks = list(blocks)
    while (block := await plant.read(most)) is not None:
        assert block.first == sum(map(len, blocks))
        blocks.append(block)
    return join_blocks(blocks)


def assert_samples(block, indices):
    """NaN in `indices` stands for a lost sample."""
    indices = np.array(indices, float)
    np.testing.assert_array_equal(block.v_arm, np.c_[indices, 9600 - indices])
    np.testing.assert_array_equal(block.i_arm[:, 0], -0.5 * indices)
    gates = [[-1] * 8 if np.isnan(k) else sample(int(k))[3:11] for k in indices]
    np.testing.assert_array_equal(block.gates[:, 0], gates)
    np.testing.assert_array_equal(block.gates[:, 1, ::-1], gates)


@contextlib.contextmanager
def emulator_thread(scenario, url, recording=None, **settings):
    with open_emulator(scenario, url, EmulatorSettings(**settings), recording) as emulator:
        thread = threading.Thread(target=lambda: (emulator.start(), emulator.run()))
        thread.start()
        try:
            yield emulator
        finally:
            thread.join()


def pump_of(pid):
    """The process that serves the rig for the run with this id."""
    children = (each for each in psutil.Process(pid).children() if not is_gone(each))
    (pump,) = (each for each in children if ".pumps." in " ".join(each.cmdline()))
    return pump
