"""A controller outside drives the emulator, with references or gates."""

import contextlib
import json
import random
import socket
import struct
import subprocess
import sys
import threading

import numpy as np
import pytest

from orchestrator import ConverterController, load_scenario
from orchestrator.plants.rig.command.frame import CommandFrame
from orchestrator.plants.rig.emulator.command_stream import CommandStream
from orchestrator.plants.rig.emulator.running import open_emulator
from orchestrator.plants.simulated.simulation import simulate
from orchestrator.scenario.rig_keys import EmulatorSettings
from plant_models.errors import InputError, RunError
from tests.needs import ROOT, need_program
from tests.orchestrator.plants.rig import rigs
from tests.orchestrator.plants.rig.emulator.driving import drive, running
from tests.orchestrator.plants.rig.rigs import free_url, scenario_of
from tests.orchestrator.plants.rig.transport.test_mqtt import Publisher
from tests.processes import Mosquitto, free_port, started, wait_until

EXAMPLE = ROOT / "examples" / "outside_controller"
REFERENCES = {"rig__commands": ["command", "reference_*"], "rig__extra": ["command", "reference_*"]}


@contextlib.contextmanager
def example_controller(language, folder):
    """Its port."""
    port, words = free_port("udp"), [sys.executable, "-I", "-S", EXAMPLE / "controller.py"]
    if language == "c":
        words = [folder / "controller"]
        flags = ("-O2", "-ffp-contract=off", "-Wall", "-Werror", "-o", words[0], "-lm")
        subprocess.run([need_program("cc"), EXAMPLE / "controller.c", *flags], check=True)
    with subprocess.Popen([*words, str(port)], stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline().strip() == b"ready"
            yield port
        finally:
            process.kill()


@contextlib.contextmanager
def bad_way_to(port, seed):
    """A port that leads there, and loses, repeats and delays a tenth of the datagrams each way."""
    chance, timers = random.Random(seed), []

    def relay():
        while (got := link.recvfrom(999))[0]:
            data, sender = got
            if sender[1] != port:
                rig = sender
            goal = rig if sender[1] == port else ("127.0.0.1", port)
            for _ in range(chance.choices([0, 1, 2], [1, 8, 1])[0]):
                if chance.random() < 0.1:
                    timers.append(threading.Timer(chance.random() / 50, link.sendto, (data, goal)))
                    timers[-1].start()
                else:
                    link.sendto(data, goal)

    with socket.socket(type=socket.SOCK_DGRAM) as link:
        link.bind(("127.0.0.1", 0))
        (thread := threading.Thread(target=relay)).start()
        try:
            yield link.getsockname()[1]
        finally:
            link.sendto(b"", link.getsockname())
            for each in (thread, *timers):
                each.join()


@pytest.mark.parametrize(("language", "per_frame", "seed"), [("python", 2, 1), ("c", 1, 2)])
async def test_in_lock_step_the_examples_give_the_run_of_their_law_under_controller(
    tmp_path, monkeypatch, language, per_frame, seed
):
    monkeypatch.syspath_prepend(ROOT / "examples")
    scenario = load_scenario(EXAMPLE / "scenario.toml", {"duration_s": 0.02 * per_frame})
    law = {"source": "converter_controller:CurrentControl", "period_s": per_frame / 1e4}
    expected = simulate(load_scenario(scenario, {"controller": law}))
    listener = free_url("tcp", "silence_timeout_s=60")
    settings = {"lock_step": True, "samples_per_frame": per_frame}
    with example_controller(language, tmp_path) as port, bad_way_to(port, seed) as way:
        with running(scenario, f"udp://127.0.0.1:{port}", **settings) as earlier:
            wait_until(lambda: earlier.counters["samples"] > 9)  # which the controller must forget
        with running(scenario, f"udp://127.0.0.1:{way}", listener, **settings) as emulator:
            async with rigs.listening(listener, scenario) as plant:
                block = await rigs.read_all(plant)
    for name in ("v_arm", "i_arm", "gates", "reference"):
        np.testing.assert_array_equal(getattr(block, name), getattr(expected, name))
    assert min(emulator.counters["resent_frames"], emulator.counters["old_commands"]) > 5


def gates_at(time_s, modules):
    return [[(round(time_s * 1e4) // 3 + j + arm) % 2 for j in range(modules)] for arm in (0, 1)]


class Alternating(ConverterController):
    def step(self, measured):
        return {"gates": gates_at(measured.time_s, 8)}


def test_gates_give_the_run_that_they_give_under_controller():
    scenario = scenario_of(100, rig__commands=["command", "gate_*"])
    rows, _ = drive(scenario, lambda rows: np.ravel(gates_at(rows[-1, 0], 8)))
    inside = load_scenario(scenario, {"controller": {"source": Alternating, "sets": "gates"}})
    np.testing.assert_array_equal(rows, rigs.default_frames(simulate(inside)))


def test_full_bridges_take_levels():
    keys = {
        "converter__bridge": "full",
        "converter__clamps": False,
        "modulation__level_adjustment": 0,
    }
    scenario = scenario_of(5, rig__commands=["command", "level_upper_*", "level_lower_*"], **keys)
    levels = [-1, 0, 1, 1] * 4
    rows, _ = drive(scenario, lambda _: levels)
    assert [*rows[-1, 3:11], *rows[-1, 13:]] == levels


class Link:
    """A controller's end of a link."""

    def __init__(self, scheme, stack):
        self._scheme, self._stack = scheme, stack
        if scheme == "udp":
            self._socket = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
            self._socket.bind(("127.0.0.1", 0))
        else:
            self._socket = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        self._socket.settimeout(30)
        self.url = f"{scheme}://127.0.0.1:{self._socket.getsockname()[1]}?listen=true"

    def meet(self):
        if self._scheme == "udp":
            self._socket.connect(self._socket.recvfrom(999)[1])
        else:
            self._socket = self._stack.enter_context(self._socket.accept()[0])
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def send(self, message):
        self._socket.send(message)


WRITERS = {
    "opal-asyncip": rigs.opal,
    "villas-binary": rigs.villas,
    "raw": rigs.raw,
    "labview": rigs.labview,
    "json": lambda number, values: rigs.villas_json(number, values) + b"\n",
}


@pytest.mark.parametrize("scheme", ["udp", "tcp"])
@pytest.mark.parametrize("name", WRITERS)
def test_a_bad_command_is_named_and_moves_neither_the_plant_nor_the_connection(scheme, name):
    write = WRITERS[name]
    bad = [[1, 0.5, float("nan")], [1, 0.5, 1.01], [1.5, 0.5, 0.5], [1, 0.5], [1, 0.5, 0.5, 0.5]]
    with contextlib.ExitStack() as stack:
        link = Link(scheme, stack)
        url = f"{link.url}&format={name}"
        rig = stack.enter_context(running(scenario_of(99, **REFERENCES), url, lock_step=True))
        link.meet()
        for count, values in enumerate(bad, 1):
            link.send(write(count, values))
            wait_until(lambda count=count: rig.counters["malformed_commands"] == count)
        assert rig.counters["samples"] == 1
        link.send(write(9, [1, 0.0, 1.0]))
        wait_until(lambda: rig.counters["samples"] == 2)
    assert [text.partition(" were")[0] for text in rig.warnings] == [
        "1 commands with NaN or infinity",
        "2 commands with a value out of range",
        "2 commands of the wrong length or format",
    ]
    assert "reference_lower is nan" in rig.warnings[0]


@pytest.mark.parametrize("name", WRITERS)
def test_a_stream_is_cut_into_commands_however_it_is_split(name):
    scenario = scenario_of(9, rig__format=name, **REFERENCES)
    wire = CommandFrame(scenario, scenario.rig, ("upper", "lower")).formats()[0]
    good, stream = WRITERS[name](1, [1, 0.25, 0.75]), CommandStream(wire)
    assert [x for byte in good for x in stream.messages(bytes([byte]), 0)] == [good]
    assert stream.messages(good * 3, 0) == [good] * 3
    assert stream.messages(good[:-3], 0) + stream.messages(good, 0) == [good[:-3], good]


async def test_over_mqtt_with_named_values_while_a_run_listens(tmp_path):
    scenario = scenario_of(4, rig__silence_timeout_s=60.0, **REFERENCES)
    async with Mosquitto(tmp_path) as broker:
        url = f"{broker.url}/lab/mmc?format=json"
        async with rigs.listening(url, scenario) as plant:
            with (
                contextlib.closing(Publisher(broker)) as board,
                running(scenario, url, lock_step=True),
            ):
                for number in (1, 1, 2, 3):
                    named = {"command": number, "reference_upper": 0.25, "reference_lower": 0.75}
                    board.client.publish("lab/mmc/commands", json.dumps(named))
                block = await rigs.read_all(plant)
    assert block.reference[-1].tolist() == [0.25, 0.75]


async def test_a_run_that_listens_says_when_the_emulator_waits_for_its_controller():
    scenario = scenario_of(9, rig__silence_timeout_s=1.0, **REFERENCES)
    url = free_url("udp", "format=labview")
    async with rigs.listening(url, scenario) as plant:
        with running(scenario, url, lock_step=True), pytest.raises(RunError, match="nothing new"):
            await rigs.read_all(plant)


def test_by_the_wall_clock_the_watchdog_hands_the_modulator_back():
    scenario, url = scenario_of(np.inf, **REFERENCES), free_url("udp", "format=labview")
    with socket.socket(type=socket.SOCK_DGRAM) as link:
        link.bind(("127.0.0.1", rigs.port_of(url)))
        link.settimeout(30)

        def next_with(number):
            """The time and the upper reference, once that command has had its latency."""
            while (rows := np.frombuffer(link.recv(9999), ">f8", offset=4))[-3] != number:
                link.sendto(rigs.labview(0, [7, 0.5, 0.5]), rig)  # a number that is stuck
            return rows[-24], rows[-2]

        with running(scenario, url, samples_per_frame=10, watchdog_s=0.05) as emulator:
            rig = link.recvfrom(9999)[1]
            assert next_with(7)[1] == 0.5
            time_s, reference = next_with(0)
    assert reference == pytest.approx(0.5 - 0.45 * np.sin(100 * np.pi * time_s), abs=1e-3)
    assert emulator.counters["watchdog_trips"] == 1


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"rig__commands": ["reference_*"]}, "--lock-step needs `command`"),
        ({"rig__commands": ["command", "reference_upper"]}, "so also reference_lower"),
        (REFERENCES | {"controller": {"source": Alternating, "sets": "gates"}}, "remove one"),
    ],
)
def test_a_frame_that_cannot_drive_it_is_refused(keys, cause):
    url, settings = free_url("udp", "format=raw"), EmulatorSettings(lock_step=True)
    with (
        pytest.raises(InputError, match=cause),
        open_emulator(scenario_of(9, **keys), url, settings),
    ):
        pass


def test_the_command_names_a_refusal_at_once_and_at_its_end():
    with contextlib.ExitStack() as stack:
        link = Link("udp", stack)
        arguments = (EXAMPLE / "scenario.toml", link.url, "--lock-step", "--set", "duration_s=2e-4")
        emulator = stack.enter_context(started("emulate", *arguments))
        link.meet()
        link.send(struct.pack("<3d", 1, 7, 0))
        assert "reference_upper is 7, not from 0 to 1" in emulator.stderr.readline()
        link.send(struct.pack("<3d", 1, 1, 0))
        output, errors = emulator.communicate()
    assert (emulator.returncode, "malformed commands: 1" in output) == (0, True)
    assert "1 commands with a value out of range were refused" in errors
