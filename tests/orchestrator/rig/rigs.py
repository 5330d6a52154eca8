"""Rigs for tests. Their frames are written from the formats' descriptions, not by our codecs."""

import contextlib
import socket
import struct
import subprocess
import sys
import threading

import numpy as np

from orchestrator.rig.emulator.running import open_emulator
from orchestrator.rig.settings import EmulatorSettings
from orchestrator.scenario.loading import load_scenario
from orchestrator.signals import join_blocks
from tests.processes import free_port

HZ = 10_000


def scenario_of(samples, preset="realistic", **keys):
    """Keys are written as `rig__address`."""
    overrides = {key.replace("__", "."): value for key, value in keys.items()}
    return load_scenario(preset, {"duration_s": samples / HZ} | overrides)


def sample(k, hz=HZ):
    """Sample k of the default frame, in numbers that a float32 holds. `v_arm_upper` is k."""
    gates = [k >> bit & 1 for bit in range(8)]
    return [(k + 1) / hz, k, -0.5 * k, *gates, 9600 - k, 2.25, *gates[::-1]]


def opal(number, values):
    return struct.pack(f"<hIh{len(values)}d", 1, number % 2**32, 8 * len(values), *values)


def opal_padded(number, values):
    return struct.pack(f"@hIh{len(values)}d", 1, number % 2**32, 8 * len(values), *values)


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
def emulator_thread(scenario, url, **settings):
    with open_emulator(scenario, url, EmulatorSettings(**settings)) as emulator:
        thread = threading.Thread(target=lambda: (emulator.start(), emulator.run()))
        thread.start()
        try:
            yield emulator
        finally:
            thread.join()


@contextlib.contextmanager
def command(*arguments):
    """A running `mmc-hil`."""
    words = [sys.executable, "-m", "orchestrator", *map(str, arguments)]
    with subprocess.Popen(
        words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as child:
        try:
            yield child
        finally:
            child.kill()
