"""The real command, and a real Mosquitto, as processes."""

import asyncio
import contextlib
import io
import os
import signal
import socket
import subprocess
import sys
import time
from unittest import mock

import psutil
import pytest

from orchestrator.cli import main
from tests.needs import ROOT, need_program

COMMAND = [sys.executable, "-m", "orchestrator"]
PATIENCE_S = 200  # only a hang takes this long


def _environment(extra):
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    return os.environ | {"PYTHONPATH": path, "COLUMNS": "200"} | (extra or {})


def mmc_hil(*arguments, env=None, **options):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=PATIENCE_S,
        env=_environment(env),
        **options,
    )


def mmc_hil_here(*arguments, cwd="."):
    """As `mmc_hil`, but in this process, which saves a second. It shows no logged warnings."""
    words, output, errors = ["mmc-hil", *map(str, arguments)], io.StringIO(), io.StringIO()
    with (
        contextlib.chdir(cwd),
        contextlib.redirect_stdout(output),
        contextlib.redirect_stderr(errors),
        mock.patch.dict(os.environ, COLUMNS="200"),
        mock.patch.object(signal, "signal"),  # Ctrl-C stays pytest's
        mock.patch.object(sys, "argv", words),
        pytest.raises(SystemExit) as ended,
    ):
        main()
    status = ended.value.code or 0
    return subprocess.CompletedProcess(words, status, output.getvalue(), errors.getvalue())


@contextlib.contextmanager
def started(*arguments, env=None, stderr=subprocess.PIPE, **options):
    """The command in the background, killed at the end if it is still there."""
    with subprocess.Popen(
        [*COMMAND, *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=stderr,
        text=True,
        env=_environment(env),
        **options,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def assert_refused(done, status, *fragments):
    """A short message that names the cause, and no traceback."""
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    assert len(done.stderr.splitlines()) <= 8, done.stderr
    for fragment in fragments:
        assert fragment in done.stderr, done.stderr


def wait_until(condition):
    deadline_s = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline_s, "it never happened"
        time.sleep(0.02)
    return result


async def until(condition):
    async with asyncio.timeout(PATIENCE_S):
        while not condition():
            await asyncio.sleep(0.02)


def is_gone(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def free_port(scheme="tcp"):
    with socket.socket(type=socket.SOCK_DGRAM if scheme == "udp" else socket.SOCK_STREAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Mosquitto:
    """It can be killed and started again, as `orchestrator.testing.Broker` can."""

    def __init__(self, folder, configuration=None, *, further="", host="127.0.0.1"):
        self._program, self._folder, self._process = need_program("mosquitto"), folder, None
        self.port = free_port()
        self.url = f"mqtt://{host}:{self.port}"
        text = (
            configuration or "listener 8883 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true"
        )
        text = text.replace("listener 8883 127.0.0.1", f"listener {self.port} {host}")
        (folder / "test.conf").write_text(f"{text}\n{further}\n")

    async def start(self):
        self._process = psutil.Popen(
            [self._program, "-c", "test.conf"], cwd=self._folder, stderr=subprocess.DEVNULL
        )
        await until(lambda: self._process.poll() is not None or self._process.net_connections())
        assert self._process.poll() is None, "Mosquitto did not start"

    @contextlib.contextmanager
    def frozen(self):
        self._process.suspend()
        try:
            yield
        finally:
            self._process.resume()

    def kill(self):
        if self._process and self._process.poll() is None:
            self._process.kill()
            self._process.wait()

    async def __aenter__(self):
        await self.start()
        return self

    async def __aexit__(self, *_):
        self.kill()
