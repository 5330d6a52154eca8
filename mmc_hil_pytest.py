"""The pytest plugin: options, and fixtures for a broker, a node and a run.

Pytest loads it for every project in the environment. So it has a name of our own, claims no option
that a project might want, and imports none of our packages until a fixture is used.
"""

import itertools
import uuid
from collections.abc import AsyncIterator, Awaitable, Callable, Generator
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from orchestrator import CoSimulation, Run
    from orchestrator.testing.services import Broker, Node

if TYPE_CHECKING or find_spec("pytest_asyncio"):
    from pytest_asyncio import fixture as async_fixture
else:  # other projects' tests must still run; ours then fail for want of an async plugin
    async_fixture = pytest.fixture

_OPTIONS: dict[str, dict[str, Any]] = {
    "plant": {
        "dest": "mmc_plant",
        "metavar": "WHAT",
        "help": "aim runs that name no plant at this FMU, recording or rig; "
        "also --plant, unless the project has such an option",
    },
    "allow-commands": {
        "dest": "mmc_allow_commands",
        "action": "store_true",
        "help": "let those runs send commands to the rig; also --allow-commands, likewise",
    },
}


def pytest_addoption(parser: pytest.Parser) -> None:
    for name, settings in _OPTIONS.items():
        parser.getgroup("mmc-hil").addoption(f"--mmc-{name}", **settings)


@pytest.hookimpl(hookwrapper=True)  # the form that every version of pytest knows
def pytest_load_initial_conftests(
    parser: pytest.Parser, args: list[str]
) -> Generator[None, object]:
    """Once the project has added its options, take the short ones that it is given and lacks."""
    yield
    _, unknown = parser.parse_known_and_unknown_args(args)
    for name, settings in _OPTIONS.items():
        if f"--{name}" in (each.partition("=")[0] for each in unknown):
            parser.getgroup("mmc-hil").addoption(f"--{name}", **settings)


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line(
        "markers", "mmc_node(estimators=(), controllers=()): the module:Class names that it offers"
    )


@async_fixture
async def mmc_broker() -> AsyncIterator["Broker"]:
    """An embedded broker of this test's own: `.url`, `.kill()`, `await .start()`."""
    from orchestrator.testing.services import Broker

    async with Broker() as broker:
        yield broker


@async_fixture
async def mmc_node(mmc_broker: "Broker", request: pytest.FixtureRequest) -> AsyncIterator["Node"]:
    """A node process on that broker: `.name`, `.kill()`, `await .start()`."""
    from orchestrator.testing.services import Node

    marker = request.node.get_closest_marker("mmc_node")
    name = f"test-{uuid.uuid4().hex[:8]}"
    async with Node(mmc_broker.url, name, **(marker.kwargs if marker else {})) as node:
        yield node


@pytest.fixture
def mmc_simulation(
    mmc_node: "Node", tmp_path: Path, pytestconfig: pytest.Config
) -> Callable[..., "CoSimulation"]:
    """`CoSimulation`, aimed at that node and at `--mmc-plant`, and recorded under `tmp_path`."""
    from orchestrator import CoSimulation

    numbers = itertools.count(1)

    def simulation(*scenario: Any, **options: Any) -> CoSimulation:  # noqa: ANN401
        defaults: dict[str, Any] = {
            "broker": mmc_node.broker,
            "node": mmc_node.name,
            "out": tmp_path / f"run-{next(numbers)}",
            "report": False,
        }
        if "plant" not in options:
            defaults["plant"] = pytestconfig.getoption("mmc_plant")
            defaults["allow_commands"] = pytestconfig.getoption("mmc_allow_commands")
        return CoSimulation(*scenario, **(defaults | options))

    return simulation


@pytest.fixture
def mmc_run(mmc_simulation: Callable[..., "CoSimulation"]) -> Callable[..., Awaitable["Run"]]:
    """`await mmc_run(scenario, ...)` runs such a simulation to its end, and gives the `Run`."""

    async def run(*scenario: Any, **options: Any) -> "Run":  # noqa: ANN401
        async with mmc_simulation(*scenario, **options) as simulation:
            return await simulation.run()

    return run
