"""The program that a helper process runs: a broker or a node, for as long as its parent lives.

Its standard input is a pipe from the parent, which closes however the parent ends. It writes one
line of JSON once it is ready, or has failed.
"""

import json
import os
import queue
import sys
import threading

from plant_models.errors import InputError, RunError


def _read_until_parent_ends(lines: "queue.SimpleQueue[str]") -> None:
    pending = b""
    while chunk := os.read(0, 65536):  # unbuffered, so that it holds no lock at exit
        *whole, pending = (pending + chunk).split(b"\n")
        for line in whole:
            lines.put(line.decode())
    os._exit(0)


def main() -> None:
    lines: queue.SimpleQueue[str] = queue.SimpleQueue()
    threading.Thread(target=_read_until_parent_ends, args=(lines,), daemon=True).start()
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # what a user's estimator prints goes to the terminal

    def answer(**content: object) -> None:
        print(json.dumps(content), file=answers, flush=True)

    orders = json.loads(lines.get())
    try:
        if orders["role"] == "broker":
            import asyncio

            from orchestrator.link.broker import LOOPBACK, serve_broker

            asyncio.run(serve_broker(LOOPBACK, orders["port"], lambda url: answer(url=url)))
        else:
            sys.path += [entry for entry in orders["path"] if entry not in sys.path]
            from estimator_node.job import Catalogue
            from estimator_node.mqtt.address import parse_broker
            from estimator_node.mqtt.client import run_on_selector_loop
            from estimator_node.node import Node, warm_up

            catalogue = Catalogue.naming(orders["estimators"], orders["controllers"])
            warm_up(catalogue, orders["estimators"])
            node = Node(parse_broker(lines.get()), orders["name"], catalogue)
            run_on_selector_loop(node.serve(answer))
    except (InputError, RunError) as error:
        answer(error=str(error), input=isinstance(error, InputError))
        sys.exit(1)


if __name__ == "__main__":
    main()
