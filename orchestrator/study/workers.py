"""Run cases on local cores or on a Dask cluster, each in a process that can be replaced.

A native crash would take a Dask worker down, and be blamed on the other cases that it held.
So on a cluster too, a case runs in a child of its worker.
"""

import contextlib
import itertools
import json
import os
import tempfile
import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any

from orchestrator.link.helpers import Helper
from plant_models.errors import InputError, RunError

Task = tuple[str, dict[str, Any]]
"""A case's name, and the arguments of `do_work`."""
Outcome = dict[str, Any]
"""Its `case`, and either `figures` or `error`."""

_CASES_A_PROCESS = 500  # some FMUs leak with every load
_SCHEDULER_TIMEOUT_S = 10
_NO_WORKERS_NOTICE_S = 2
_NO_WORKERS_TIMEOUT_S = 60
_QUEUED_ON_CLUSTER = 2000


class Workers:
    """A pool of processes that grows with the threads that use it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._idle: list[tuple[Helper, int]] = []
        self._busy: set[Helper] = set()
        self._closed = False

    def run(self, task: Task, timeout_s: float) -> Outcome:
        with self._lock:
            if self._closed:
                return {"case": task[0], "error": "the sweep was stopped"}
            self._idle = [each for each in self._idle if each[0].alive]
            helper, served = self._idle.pop() if self._idle else (None, 0)
            helper = helper or Helper("its worker", {"role": "worker"})
            self._busy.add(helper)
        with tempfile.TemporaryDirectory(prefix="mmc-hil-", ignore_cleanup_errors=True) as folder:
            helper.tell(json.dumps(task[1] | {"folder": folder}))
            try:
                outcome = helper.answer(timeout_s)
            except RunError as error:
                outcome = {"error": str(error)}
            except TimeoutError:
                outcome = {"error": f"it took longer than --timeout {timeout_s:g} s"}
                helper.stop()
        with self._lock:
            self._busy.discard(helper)
            if helper.alive and served < _CASES_A_PROCESS:
                self._idle.append((helper, served + 1))
            else:
                helper.stop()
        return {"case": task[0]} | outcome

    def close(self) -> None:
        with self._lock:
            self._closed = True
            for helper in [*self._busy, *(helper for helper, _ in self._idle)]:
                helper.stop()


def run_locally(tasks: Iterable[Task], count: int, timeout_s: float) -> Generator[Outcome]:
    tasks, running = iter(tasks), set[Future[Outcome]]()
    with ThreadPoolExecutor(count) as threads, contextlib.closing(Workers()) as workers:
        while True:
            for task in itertools.islice(tasks, 2 * count - len(running)):
                running.add(threads.submit(workers.run, task, timeout_s))
            if not running:
                return
            done, running = wait(running, return_when=FIRST_COMPLETED)
            yield from (future.result() for future in done)


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1


_ON_THIS_DASK_WORKER = Workers()


def _run_on_dask_worker(task: str, timeout_s: float) -> Outcome:
    return _ON_THIS_DASK_WORKER.run(json.loads(task), timeout_s)


def run_on_cluster(
    tasks: Iterable[Task], scheduler: str, timeout_s: float, on_notice: Callable[[str], object]
) -> Generator[Outcome]:
    import distributed

    try:
        client = distributed.Client(scheduler, timeout=_SCHEDULER_TIMEOUT_S)
    except ValueError as error:
        raise InputError(f"--scheduler {scheduler}: {error}") from error
    except OSError as error:
        raise RunError(f"cannot reach the Dask scheduler {scheduler}: {error}") from error
    tasks, running, idle_s = iter(tasks), dict[Any, str](), 0
    with client:
        while True:
            for task in itertools.islice(tasks, _QUEUED_ON_CLUSTER - len(running)):
                # As text, because Dask would search a table for tasks of its own.
                future = client.submit(_run_on_dask_worker, json.dumps(task), timeout_s, pure=False)
                running[future] = task[0]
            if not running:
                return
            with contextlib.suppress(TimeoutError, distributed.client.FutureCancelledError):
                distributed.wait(list(running), timeout=1, return_when="FIRST_COMPLETED")
            if client.status != "running":
                raise RunError(f"lost the Dask scheduler {scheduler}; run again to resume")
            done = [future for future in running if future.done()]
            for future in done:
                try:
                    outcome = future.result(timeout=1)
                except TimeoutError:  # its worker died with the result, so it is run again
                    continue
                except Exception as error:  # whatever the cluster did to it
                    outcome = {"case": running[future], "error": repr(error)}
                del running[future]
                yield outcome
            idle_s = 0 if done or client.nthreads() else idle_s + 1
            if idle_s == _NO_WORKERS_NOTICE_S:
                on_notice(
                    f"the Dask scheduler {scheduler} has no workers; waiting up to "
                    f"{_NO_WORKERS_TIMEOUT_S} s for one (`dask worker {scheduler}` starts it)"
                )
            if idle_s > _NO_WORKERS_TIMEOUT_S:
                raise RunError(f"{scheduler} has had no workers for {_NO_WORKERS_TIMEOUT_S} s")
