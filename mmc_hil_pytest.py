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
        "help": "aim runs that name no plant at this FMU, recording or rig, or give each "
        "its own `emulator`; also --plant, unless the project has such an option",
    },
    "allow-commands": {
        "dest": "mmc_allow_commands",
        "action": "store_true",
        "help": "let those runs send commands to the rig; also --allow-commands, likewise",
    },
}
_MISSED = "mmc.missed"
_simulations: dict[str, list["CoSimulation"]] = {}
"""By the id of a test that is going: those that it has made."""
_aimed: set[str] = set()
"""The ids of those tests with a run whose plant `--mmc-plant` chose."""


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


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(
    item: pytest.Item, call: "pytest.CallInfo[None]"
) -> Generator[None, Any]:
    """Skip a test that needs what the chosen plant lacks, and add its runs' figures."""
    report = (yield).get_result()
    lacking = call.excinfo and getattr(call.excinfo.value, "plant_lacks", False)
    if call.excinfo and lacking and report.failed and item.nodeid in _aimed:
        reason = str(call.excinfo.value).partition("\n")[0]
        path, line, _ = item.reportinfo()
        report.outcome = "skipped"
        report.longrepr = (str(path), (line or 0) + 1, f"Skipped: {reason}")
    if call.when == "teardown":
        _aimed.discard(item.nodeid)
        _simulations.pop(item.nodeid, None)
    elif not (call.when == "setup" and report.passed):
        _describe_runs(item, report)


def _describe_runs(item: pytest.Item, report: pytest.TestReport) -> None:
    """As properties, which reach JUnit files, and the summary even from pytest-xdist's workers."""
    runs = [each.result for each in _simulations.pop(item.nodeid, ()) if each.result]
    if not runs or report.skipped:
        return
    from orchestrator.testing.outcomes import figures, missed_lines, written_report

    found: list[tuple[str, object]] = []
    for number, run in enumerate(runs, 1):
        prefix = "mmc" if len(runs) == 1 else f"mmc.run-{number}"
        found += [(f"{prefix}.{name}", value) for name, value in figures(run).items()]
        found += [(_MISSED, line) for line in missed_lines(run)]
        if report.failed or missed_lines(run):
            page = written_report(run)
            found.append((f"{prefix}.report", page))
            if add_section := getattr(report.longrepr, "addsection", None):
                add_section("mmc-hil", f"report: {page}")
    item.user_properties.extend(found)
    report.user_properties.extend(found)


def pytest_terminal_summary(terminalreporter: Any) -> None:  # noqa: ANN401
    """A missed requirement fails only a test that asserts it, so show those of all."""
    reports = (each for group in terminalreporter.stats.values() for each in group)
    lines = [
        f"{report.nodeid}: {text}"
        for report in reports
        if getattr(report, "when", None) == "call"
        for name, text in report.user_properties
        if name == _MISSED
    ]
    if lines:
        terminalreporter.section("mmc-hil: missed requirements", yellow=True)
        for line in lines:
            terminalreporter.line(line)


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
    mmc_node: "Node", tmp_path: Path, request: pytest.FixtureRequest
) -> Callable[..., "CoSimulation"]:
    """`CoSimulation`, aimed at that node and at `--mmc-plant`, and recorded under `tmp_path`."""
    from orchestrator import CoSimulation
    from orchestrator.scenario.rig_keys import OWN_EMULATOR

    numbers, test = itertools.count(1), request.node.nodeid

    def simulation(*scenario: Any, **options: Any) -> CoSimulation:  # noqa: ANN401
        defaults: dict[str, Any] = {
            "broker": mmc_node.broker,
            "node": mmc_node.name,
            "out": tmp_path / f"run-{next(numbers)}",
            "report": False,
        }
        if "plant" not in options and (plant := request.config.getoption("mmc_plant")):
            options["plant"] = plant
            defaults["allow_commands"] = request.config.getoption("mmc_allow_commands")
            _aimed.add(test)
        if options.get("plant") == "emulator":
            options["plant"], defaults["allow_commands"] = OWN_EMULATOR, True
        made = CoSimulation(*scenario, **(defaults | options))
        _simulations.setdefault(test, []).append(made)
        return made

    return simulation


@pytest.fixture
def mmc_run(mmc_simulation: Callable[..., "CoSimulation"]) -> Callable[..., Awaitable["Run"]]:
    """`await mmc_run(scenario, ...)` runs such a simulation to its end, and gives the `Run`."""

    async def run(*scenario: Any, **options: Any) -> "Run":  # noqa: ANN401
        async with mmc_simulation(*scenario, **options) as simulation:
            return await simulation.run()

    return run
