"""`mmc-hil node` and `mmc-hil broker`."""

from typing import Annotated

import typer

from orchestrator.cli.options import BROKER_HELP

_OWN_CLASS = "module:Class"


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
) -> None:
    """Serve estimates from this host, for run after run."""
    import asyncio
    import logging

    from estimator_node.estimators.registry import DEFAULT_ESTIMATOR
    from estimator_node.job import Catalogue
    from estimator_node.mqtt.address import parse_broker
    from estimator_node.mqtt.client import run_on_selector_loop
    from estimator_node.node import Node, log, warm_up

    address, catalogue = parse_broker(broker), Catalogue.naming(estimator or (), controller or ())
    node = Node(address, name, catalogue)
    logging.basicConfig(format="%(asctime)s %(message)s")
    log.setLevel(logging.INFO)

    async def serve() -> None:
        # It connects first, so that a run can tell a node that is compiling from none at all.
        connected = asyncio.Event()
        serving = asyncio.create_task(node.serve(connected.set))
        waiting = asyncio.create_task(connected.wait())
        await asyncio.wait([serving, waiting], return_when=asyncio.FIRST_COMPLETED)
        if connected.is_set():
            await asyncio.to_thread(warm_up, catalogue, [DEFAULT_ESTIMATOR, *(estimator or ())])
            print(f"node {name!r} is ready on {address}", flush=True)
        await serving

    run_on_selector_loop(serve())


def broker_command(
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 picks a free one.")] = 1883,
    host: Annotated[
        str, typer.Option(help="Any other address lets everyone who can reach it join in.")
    ] = "127.0.0.1",
) -> None:
    """Serve the embedded MQTT broker, to share it between runs, nodes and `watch`."""
    import asyncio

    from orchestrator.link.broker import serve_broker

    asyncio.run(
        serve_broker(host, port, lambda url: print(f"broker is ready on {url}", flush=True))
    )
