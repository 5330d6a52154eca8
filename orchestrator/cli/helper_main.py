"""The program that a helper process runs, for as long as its parent lives.

Orders come in as lines on its standard input, and answers go out as lines of JSON.
"""

import io
import json
import os
import queue
import sys
import threading
from collections.abc import Callable
from typing import Any

from fmus.processes import end_with_parent, take_pipes
from plant_models.errors import InputError, RunError

Orders = dict[str, Any]
NextLine = Callable[[], str]
Answer = Callable[..., None]


def _broker(orders: Orders, _: NextLine, answer: Answer) -> None:
    import asyncio

    from orchestrator.link.broker import LOOPBACK, serve_broker

    asyncio.run(serve_broker(LOOPBACK, orders["port"], lambda url: answer(url=url)))


def _node(orders: Orders, next_line: NextLine, answer: Answer) -> None:
    from estimator_node.mqtt.address import parse_broker
    from estimator_node.mqtt.client import run_on_selector_loop
    from estimator_node.node import Node, warm_up
    from orchestrator.embedding.catalogue import catalogue_naming

    catalogue = catalogue_naming(orders["estimators"], orders["controllers"])
    warm_up(catalogue, orders["estimators"])
    node = Node(parse_broker(next_line()), orders["name"], catalogue)
    run_on_selector_loop(node.serve(answer))


def _worker(_: Orders, next_line: NextLine, answer: Answer) -> None:
    from estimator_node.tracebacks import explained
    from orchestrator.study.work import do_work

    while True:
        case = json.loads(next_line())
        try:
            answer(figures=do_work(**case))
        except Exception as error:  # it fails this case alone
            answer(error=explained(error), input=False)


def _read_until_parent_ends(pipe: io.FileIO, lines: "queue.SimpleQueue[str]") -> None:
    pending = b""
    while chunk := pipe.read(65536):  # unbuffered, so that it holds no lock at exit
        *whole, pending = (pending + chunk).split(b"\n")
        for line in whole:
            lines.put(line.decode())
    os._exit(0)


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    lines: queue.SimpleQueue[str] = queue.SimpleQueue()
    pipe, answers = take_pipes()  # what a user's estimator prints goes to the terminal
    end_with_parent()
    threading.Thread(target=_read_until_parent_ends, args=(pipe, lines), daemon=True).start()
    sys.stdout = sys.stderr

    def answer(**content: object) -> None:
        answers.write(json.dumps(content).encode() + b"\n")
        answers.flush()

    orders = json.loads(lines.get())
    sys.path += [entry for entry in orders["path"] if entry not in sys.path]
    try:
        roles = {"broker": _broker, "node": _node, "worker": _worker}
        roles[orders["role"]](orders, lines.get, answer)
    except (InputError, RunError) as error:
        from estimator_node.tracebacks import explained

        answer(error=explained(error), input=isinstance(error, InputError))
        sys.exit(1)
