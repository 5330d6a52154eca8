"""Interrupts and cancellations stop what they should, and lose nothing."""

import asyncio
import contextlib
import os
import signal

import numpy as np
import pytest

from orchestrator import CoSimulation, load_scenario, open_run, run
from orchestrator.testing import assert_same_estimates
from tests.needs import needs_signals
from tests.processes import free_port, started

TROUBLED = "tests.own_estimators:Troubled"


def as_ipykernel(cell):
    with contextlib.closing(asyncio.new_event_loop()) as loop:
        loop.run_until_complete(cell())


@needs_signals
@pytest.mark.parametrize("host", [as_ipykernel, lambda cell: asyncio.run(cell())])
def test_an_interrupt_stops_a_run_inside_a_running_loop(tmp_path, host):
    sent = []

    def interrupt_once(taken, _):
        if not sent:
            sent.append(os.kill(os.getpid(), signal.SIGINT))

    async def cell():
        scenario = load_scenario("balanced", {"duration_s": 60})
        options = {"in_process": True, "report": False, "realtime": True}
        with pytest.raises(KeyboardInterrupt):
            run(scenario, out=tmp_path, on_progress=interrupt_once, **options)

    former = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        host(cell)
    finally:
        signal.signal(signal.SIGINT, former)
    summary = open_run(tmp_path).summary
    assert (summary["status"], summary["closed"]) == ("interrupted", True)
    assert summary["samples"] < 600_000


@pytest.mark.parametrize("plant", ["fmu", "recording"])
async def test_cancelled_steps_lose_no_sample(lab, tmp_path, in_process, plant):
    common = {"duration_s": 0.4, "link.block_samples": 200}
    whole = in_process("realistic", common)
    options = {"plant": whole.path} if plant == "recording" else {}
    scenario, blocks, cancelled = load_scenario("realistic", common), [], 0
    async with CoSimulation(
        scenario, realtime=True, out=tmp_path, report=False, **options, **lab
    ) as running:
        for turns in range(1, 7):  # each is cancelled at another wait
            step = asyncio.create_task(running.step(1000))
            for _ in range(turns):
                await asyncio.sleep(0)
            cancelled += step.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                blocks.append(await step)
            if turns == 3:
                blocks.append(await running.step(7))
                assert len(blocks[-1]) == 7
        blocks.append(await running.step(4000))
    assert cancelled >= 3
    np.testing.assert_array_equal(np.concatenate([b.v_arm for b in blocks]), whole.read().v_arm)
    assert_same_estimates(running.result, whole)


@needs_signals
@pytest.mark.slow
def test_a_node_slower_than_the_rig_is_named_live_and_ctrl_c_is_no_success(tmp_path):
    url, endless = f"tcp://127.0.0.1:{free_port()}?format=labview", ("--set", "duration_s=inf")
    slow = (
        "--estimator",
        TROUBLED,
        "--set",
        f'estimator.options={{"{TROUBLED}" = {{sleep_s = 1}}}}',
    )
    with (
        started("emulate", "realistic", url, *endless),
        started("run", "realistic", "--plant", url, *endless, *slow, "--out", tmp_path) as process,
    ):
        assert any("behind the rig: the node is too slow" in line for line in process.stderr)
        assert process.poll() is None
        process.send_signal(signal.SIGINT)
        process.communicate()
    summary = open_run(tmp_path).summary
    assert (process.returncode, summary["status"]) == (130, "interrupted")
    assert summary["link"]["max_backlog_s"] > 1
    assert summary["unestimated_samples"] > 0
