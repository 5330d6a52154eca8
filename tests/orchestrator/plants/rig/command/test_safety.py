"""However a commanding run ends, the last that the rig hears is its safe values."""

import contextlib
import os
import signal
import socket
import struct
import subprocess
import sys
import threading
import time

import pytest

from orchestrator.plants.rig.command.frame import CommandFrame
from orchestrator.plants.rig.opening import open_rig
from plant_models.errors import RunError
from tests.needs import ROOT, needs_signals
from tests.orchestrator.plants.rig import rigs
from tests.orchestrator.plants.rig.rigs import SAFE, free_url, labview, sample, scenario_of, udp_rig
from tests.processes import is_gone, started, wait_until

pytestmark = needs_signals

COMMANDING = """
import asyncio, resource, sys
from orchestrator.plants.rig.opening import open_rig
from tests.orchestrator.plants.rig.rigs import scenario_of

async def main():
    async with open_rig(sys.argv[1], scenario_of(10), allow_commands=True) as plant:
        print(flush=True)
        plant.set_inputs({"index": 0.6})
        await asyncio.sleep(300)

resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
asyncio.run(main())
"""


class Rig:
    """A LabVIEW VI that sends one sample. Over TCP it accepts one connection, and no more."""

    def __init__(self, scheme, stack):
        self._stack, self._server = stack, None
        if scheme == "udp":
            self.url = free_url("udp", "format=labview")
            self._link = stack.enter_context(udp_rig(self.url))
        else:
            self._server = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
            self.url = f"tcp://127.0.0.1:{self._server.getsockname()[1]}?format=labview"

    def start(self):
        if self._server:
            self._link = self._stack.enter_context(self._server.accept()[0])
            self._link.settimeout(30)
            self._server.close()
        self._stream = self._stack.enter_context(self._link.makefile("rb"))
        self._link.send(labview(0, sample(0)))

    def hang_up(self):
        self._link.shutdown(socket.SHUT_RDWR)

    def command(self):
        """It times out if none comes."""
        return rigs.labview_command(self._stream.read(156))

    def wait_for_index(self, index):
        while self.command()[1] != index:
            pass

    def last_command(self):
        """Of those that have been sent."""
        self._link.settimeout(0.05)
        last = None
        with contextlib.suppress(OSError, struct.error):
            while True:
                last = self.command()
        return last


@pytest.fixture
def rig(request):
    with contextlib.ExitStack() as stack:
        yield Rig(getattr(request, "param", "udp"), stack)


@contextlib.contextmanager
def commanding_job(rig):
    """A process that leads a group, as a shell's job does, and holds the index at 0.6."""
    words = [sys.executable, "-c", COMMANDING, rig.url]
    with subprocess.Popen(words, cwd=ROOT, stdout=subprocess.PIPE, process_group=0) as job:
        try:
            job.stdout.readline()
            rig.start()
            rig.wait_for_index(0.6)
            yield job
        finally:
            job.kill()


@pytest.mark.parametrize(
    ("rig", "send", "name"),
    [
        ("udp", "kill", "SIGKILL"),
        ("udp", "killpg", "SIGKILL"),
        ("udp", "killpg", "SIGQUIT"),
        ("tcp", "killpg", "SIGKILL"),
    ],
    indirect=["rig"],
)
def test_the_death_of_the_run_or_of_its_group(rig, send, name):
    with commanding_job(rig) as job:
        pump = rigs.pump_of(job.pid)
        getattr(os, send)(job.pid, getattr(signal, name))
        wait_until(lambda: is_gone(pump))
    assert rig.last_command() == SAFE


def test_a_suspended_run_is_safe_and_ramps_again_when_it_goes_on(rig):
    with commanding_job(rig) as job:
        os.killpg(job.pid, signal.SIGSTOP)
        rig.wait_for_index(SAFE[1])
        assert rig.command() == SAFE
        os.killpg(job.pid, signal.SIGCONT)
        while (command := rig.command()) == SAFE:
            pass
        assert command[1] == pytest.approx(0.8)  # 10 a second, for 10 ms


async def test_a_command_that_a_suspension_has_held_up_is_not_sent(rig, monkeypatch):
    suspend, went_on, to_rig = threading.Event(), threading.Event(), CommandFrame.to_rig

    def held_up(*arguments):  # between the choice of a command and its leaving
        if suspend.is_set():
            suspend.clear()
            went_on.wait(30)
        return to_rig(*arguments)

    monkeypatch.setattr(CommandFrame, "to_rig", held_up)
    async with open_rig(rig.url, scenario_of(10), allow_commands=True) as plant:
        rig.start()
        await plant.read(1)
        plant.set_inputs({"index": 0.6})
        rig.wait_for_index(0.6)
        suspend.set()
        rig.wait_for_index(SAFE[1])
        assert rig.command() == SAFE
        went_on.set()
        while (command := rig.command()) == SAFE:
            pass
    assert command[1] == pytest.approx(0.8)


@pytest.mark.parametrize(
    ("rig", "name"), [("udp", "SIGKILL"), ("tcp", "SIGKILL"), ("udp", "SIGSTOP")], indirect=["rig"]
)
async def test_the_death_of_the_sockets_process(rig, name):
    async with open_rig(rig.url, scenario_of(10), allow_commands=True) as plant:
        rig.start()
        await plant.read(1)
        plant.set_inputs({"index": 0.6})
        rig.wait_for_index(0.6)
        rigs.pump_of(os.getpid()).send_signal(getattr(signal, name))
        while rig.command() != SAFE:  # without the event loop's help
            pass
        with pytest.raises(RunError, match="frames ended; the safe values were sent"):
            await plant.read(1)
    assert rig.last_command() in (SAFE, None)


@pytest.mark.parametrize("rig", ["tcp"], indirect=True)
async def test_a_run_says_if_it_could_not_leave_the_rig_safe(rig):
    async with open_rig(
        rig.url, scenario_of(10, rig__silence_timeout_s=0.3), allow_commands=True
    ) as plant:
        rig.start()
        plant.set_inputs({"index": 0.6})
        rig.wait_for_index(0.6)
        rig.hang_up()
        with pytest.raises(RunError, match="silent"):
            await rigs.read_all(plant)
    assert "the safe values could not be sent" in plant.report().warnings[-1]


def stream_until_balanced(rig):
    """A silent rig gets no new commands, so this one goes on until the node is up and answers."""
    for datagram in rigs.simulated_datagrams(100_000, each=50):
        rig.send(datagram)
        time.sleep(0.05)
        if any(any(rigs.labview_command(each)[3:]) for each in rigs.heard(rig)):
            return
    pytest.fail("no offsets came")


@pytest.mark.slow
@pytest.mark.parametrize("victim", ["group", "pump"])
def test_the_command_with_its_balancer_is_killed(tmp_path, victim):
    url = free_url("udp", "format=labview&connect_timeout_s=120&silence_timeout_s=120")
    patient = ("--set", "duration_s=inf", "--set", "balancer.stale_after_s=300")
    arguments = ("run", "closed-loop", "--plant", url, "--allow-commands", "--out", tmp_path)
    with udp_rig(url) as rig, started(*arguments, *patient, process_group=0) as run:
        assert "ready" in run.stdout.readline()
        stream_until_balanced(rig)
        pump = rigs.pump_of(run.pid)
        if victim == "group":
            os.killpg(run.pid, signal.SIGKILL)
        else:
            pump.kill()
            assert "the safe values were sent" in run.communicate()[1]
            assert run.returncode == 1
        wait_until(lambda: is_gone(pump))
        assert rigs.heard(rig)[-1] == labview(0, SAFE)
