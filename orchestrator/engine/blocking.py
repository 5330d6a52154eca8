"""Run a coroutine from plain code, so that an interrupt stops it, in a notebook too."""

import asyncio
import contextlib
import signal
import threading
from collections.abc import Coroutine, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

from estimator_node.mqtt.client import run_on_selector_loop

_Result = TypeVar("_Result")
_POLL_S = 0.1  # a wait with no limit is deaf to Ctrl-C on Windows, and to a notebook's there


def run_blocking(work: Coroutine[Any, Any, _Result]) -> _Result:
    """An interrupt cancels `work`, waits until it has tidied up, and is then raised."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        return _run_in_thread(work)  # a notebook's own loop is in the way
    return run_on_selector_loop(work)


def _run_in_thread(work: Coroutine[Any, Any, _Result]) -> _Result:
    started: Future[asyncio.Task[Any]] = Future()

    async def reachable() -> _Result:
        task = asyncio.current_task()
        assert task is not None
        started.set_result(task)
        return await work

    interrupt: BaseException | None = None
    with _interrupts_raised(), ThreadPoolExecutor(1) as thread:
        outcome = thread.submit(lambda: run_on_selector_loop(reachable()))
        while not outcome.done():
            try:
                wait([outcome], _POLL_S)
            except BaseException as error:  # also `SystemExit`, from a handler of SIGTERM
                interrupt, task = error, started.result()
                with contextlib.suppress(RuntimeError):  # it has just ended
                    task.get_loop().call_soon_threadsafe(task.cancel)
    if interrupt:
        raise interrupt
    return outcome.result()


@contextlib.contextmanager
def _interrupts_raised() -> Iterator[None]:
    """`asyncio.run` and IPython turn Ctrl-C into work for their loop, which we are blocking."""
    former = signal.getsignal(signal.SIGINT)
    if not callable(former) or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, former)
