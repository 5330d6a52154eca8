"""A controller for tests, which speaks `labview` over UDP to an emulator in lock-step."""

import contextlib
import socket
import threading

import numpy as np

from orchestrator import load_scenario
from orchestrator.plants.rig.emulator.running import open_emulator
from orchestrator.scenario.rig_keys import EmulatorSettings
from tests.orchestrator.plants.rig.rigs import labview


def slow_sorted(times, overrides):
    """`sorted` in slow motion: the same samples, which a busy machine can make in real time."""
    usual = load_scenario("sorted")
    converter = usual.converter
    keys = {
        "sample_hz": usual.sample_hz / times,
        "modulation.output_hz": usual.modulation.output_hz / times,
        "converter.capacitance_f": converter.capacitance_f * times,
        "converter.arm_inductance_h": converter.arm_inductance_h * times,
        "converter.dead_time_s": converter.dead_time_s * times,
        "load.inductance_h": usual.load.inductance_h * times,
        "balancer.period_s": usual.balancer.period_s * times,
        "rig.stale_after_s": 0.1 * times,
    }
    return load_scenario("sorted", keys | overrides)


@contextlib.contextmanager
def running(scenario, url, copy_to=None, **settings):
    """An emulator in a thread. It is stopped at the end, even if it waits for an answer."""
    with open_emulator(scenario, url, EmulatorSettings(**settings), None, copy_to) as emulator:
        thread = threading.Thread(target=lambda: (emulator.start(), emulator.run()))
        thread.start()
        try:
            yield emulator
        finally:
            emulator.stop()
            thread.join()


def drive(scenario, law, **settings):
    """Answer each frame with `law(its rows)`. The first value is `time`. Returns all rows."""
    with socket.socket(type=socket.SOCK_DGRAM) as link:
        link.bind(("127.0.0.1", 0))
        link.settimeout(30)
        url, frames = f"udp://127.0.0.1:{link.getsockname()[1]}?format=labview", []
        per_frame = settings.setdefault("samples_per_frame", 1)
        with running(scenario, url, lock_step=True, **settings) as emulator:
            while len(frames) * per_frame < scenario.samples:
                frame, rig = link.recvfrom(65_536)
                rows = np.frombuffer(frame, ">f8", offset=4).reshape(per_frame, -1)
                if not frames or rows[0, 0] > frames[-1][0, 0]:
                    frames.append(rows)
                    link.sendto(labview(0, [len(frames), *law(rows)]), rig)
    return np.concatenate(frames), emulator
