"""`mmc-hil node`, `mmc-hil broker` and `mmc-hil watch`: the commands that serve until stopped."""

import os
import signal
import threading
from collections.abc import Coroutine
from typing import Annotated, Any, Literal

import typer

from orchestrator.cli.options import BROKER_HELP

_OWN_CLASS = "module:Class"
_LONGEST_ENDING_S = 2.0
_INTERRUPTED = 130


def _serve(server: Coroutine[Any, Any, None]) -> None:
    """Run it until Ctrl-C or SIGTERM, which end the process in time whatever it is doing.

    A server holds nothing that could be lost, so it need not wait for a thread that is compiling or
    looking up a host, nor for a peer that does not answer.
    """
    from estimator_node.mqtt.client import run_on_selector_loop

    deadline = threading.Timer(_LONGEST_ENDING_S, os._exit, [_INTERRUPTED])
    deadline.daemon = True

    async def until_interrupted() -> None:
        cancel = signal.getsignal(signal.SIGINT)  # asyncio's own
        assert callable(cancel)

        def interrupt(*arguments: Any) -> None:  # noqa: ANN401
            signal.signal(signal.SIGINT, lambda *_: os._exit(_INTERRUPTED))
            deadline.start()
            cancel(*arguments)

        signal.signal(signal.SIGINT, interrupt)
        await server

    run_on_selector_loop(until_interrupted())


def node_command(
    broker: Annotated[str, typer.Option(metavar="URL", help=BROKER_HELP)],
    name: Annotated[
        str, typer.Option("--name", metavar="NAME", help="What runs give as --node.")
    ] = "default",
    estimator: Annotated[
        list[str] | None,
        typer.Option(metavar=_OWN_CLASS, help="Offer an estimator that is not installed."),
    ] = None,
    controller: Annotated[
        list[str] | None,
        typer.Option(metavar=_OWN_CLASS, help="Offer a controller that is not installed."),
    ] = None,
    log_format: Annotated[
        Literal["text", "json"], typer.Option(help="Of the log on stderr: a line for each event.")
    ] = "text",
) -> None:
    """Serve estimates from this host, for run after run. It waits for its broker."""
    import asyncio

    from estimator_node.estimators.registry import DEFAULT_ESTIMATOR
    from estimator_node.mqtt.address import parse_broker
    from estimator_node.node import Node, warm_up
    from estimator_node.node_log import log_event, log_to_stderr
    from orchestrator.embedding.catalogue import catalogue_naming

    address, catalogue = parse_broker(broker), catalogue_naming(estimator or (), controller or ())
    node = Node(address, name, catalogue, service=True)
    log_to_stderr(name, log_format)

    async def serve() -> None:
        # It connects first, so that a run can tell a node that is compiling from none at all.
        connected = asyncio.Event()
        serving = asyncio.create_task(node.serve(connected.set))
        waiting = asyncio.create_task(connected.wait())
        try:
            await asyncio.wait([serving, waiting], return_when=asyncio.FIRST_COMPLETED)
            if connected.is_set():
                await asyncio.to_thread(warm_up, catalogue, [DEFAULT_ESTIMATOR, *(estimator or ())])
                log_event("node", f"node {node.instance} serves on {address}", state="online")
                print(f"node {name!r} is ready on {address}", flush=True)
            await serving
        except asyncio.CancelledError:
            log_event("node", f"node {node.instance} stopped", state="stopped")
            serving.cancel()  # alone, so that it still has its connection to say so
            await asyncio.wait([serving])
            raise

    _serve(serve())


def broker_command(
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 picks a free one.")] = 1883,
    host: Annotated[
        str, typer.Option(help="Any other address lets everyone who can reach it join in.")
    ] = "127.0.0.1",
) -> None:
    """Serve the embedded MQTT broker, to share it between runs, nodes and `watch`."""
    from orchestrator.link.broker import serve_broker

    _serve(serve_broker(host, port, lambda url: print(f"broker is ready on {url}", flush=True)))


def watch_command(
    broker: Annotated[str, typer.Option(metavar="URL", help=BROKER_HELP)],
    port: Annotated[int, typer.Option(min=0, max=65535, help="Default: a free one.")] = 0,
) -> None:
    """Serve a live page, on loopback, of the runs on a broker."""
    from estimator_node.mqtt.address import parse_broker
    from orchestrator.report.watch.server import watch

    _serve(watch(parse_broker(broker), port, lambda url: print(f"open {url}", flush=True)))
