"""A node inside the test's own process, a run on it, and a third party on its broker."""

import asyncio
import contextlib

import aiomqtt

from estimator_node.job import Catalogue
from estimator_node.mqtt.address import parse_broker
from estimator_node.node import Node
from orchestrator import CoSimulation, load_scenario

SHORT = {"duration_s": 0.2}


@contextlib.asynccontextmanager
async def serving(url, name="here", **options):
    """A node in this process, so that a test can see its counters."""
    node, connected = Node(parse_broker(url), name, Catalogue(), **options), asyncio.Event()
    task = asyncio.create_task(node.serve(connected.set))
    await connected.wait()
    try:
        yield node
    finally:
        task.cancel()
        await asyncio.wait([task])


def outsider(url):
    address = parse_broker(url)
    return aiomqtt.Client(address.host, address.port)


def simulation(url, out, overrides=SHORT, node="here", **options):
    scenario = load_scenario("realistic", overrides)
    return CoSimulation(scenario, broker=url, node=node, out=out, report=False, **options)
