"""All that programs may rely on, as sorted lines of text.

To pin a release, run this file with that release on the path:
`PYTHONPATH=RELEASE python tests/interface.py > tests/stored/interface-NAME.json`.
"""

import asyncio
import dataclasses
import inspect
import json
import tempfile
import typing
from importlib import import_module
from pathlib import Path

import aiomqtt
import fmpy
import pydantic
import typer

import orchestrator
from orchestrator.cli import app
from orchestrator.testing import Broker, Node

PACKAGES = ("orchestrator", "orchestrator.testing", "estimator_node")
EVENTFUL = {
    "duration_s": 0.3,
    "events": [{"time_s": 0.2, "arm": "upper", "voltage_sensor": "zero"}],
    "requirements.alarms": 9,
}
_PLAIN = (bool, int, float, str)


def python_names():
    """`needs` marks what a caller or a subclass must supply: there may never be more of those."""
    for package in PACKAGES:
        module = import_module(package)
        for name in module.__all__:
            yield from _described(f"{package}.{name}", getattr(module, name))


def _described(name, thing):
    yield name
    if inspect.isfunction(thing):
        yield from _arguments(name, thing)
    if not inspect.isclass(thing) or issubclass(thing, pydantic.BaseModel | Exception):
        return
    yield from _arguments(name, thing)
    yield from (f"{name} needs {each}" for each in getattr(thing, "__abstractmethods__", ()))
    if dataclasses.is_dataclass(thing):
        yield from (f"{name}.{field.name}" for field in dataclasses.fields(thing))
    for member, value in inspect.getmembers(thing):
        if not member.startswith("_") or member in ("__aenter__", "__len__"):
            yield from _described(f"{name}.{member}", value)


def _arguments(name, function):
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind is each.VAR_KEYWORD:
            for options in typing.get_args(each.annotation):
                yield from (f"{name} takes {key}" for key in options.__annotations__)
        if each.kind is each.VAR_KEYWORD or each.name == "self":
            continue
        yield f"{name} takes {each.name}"
        if each.kind is each.POSITIONAL_OR_KEYWORD:
            yield f"{name} takes {each.name} at place {place}"
        if each.default is each.empty:
            yield f"{name} needs {each.name}"


def commands():
    for name, command in typer.main.get_command(app).commands.items():
        yield name
        for each in command.params:
            for flag in each.opts if each.param_type_name == "option" else ["ARGUMENT"]:
                yield f"{name} takes {flag}"
                yield from [f"{name} needs {flag}"] * each.required
                yield from [f"{name} takes {flag} alone"] * getattr(each, "is_flag", False)
                yield from [f"{name} takes {flag} often"] * (each.multiple or each.nargs < 0)


def scenario_keys(model=orchestrator.Scenario, table="scenario"):
    yield table
    for key, field in model.model_fields.items():
        yield f"{table}.{key}"
        if field.is_required():
            yield f"{table} needs {key}"
        elif isinstance(field.default, _PLAIN):
            yield f"{table}.{key} is {field.default!r} by default"
        for kind in _kinds(field.annotation):
            if inspect.isclass(kind) and issubclass(kind, pydantic.BaseModel):
                yield from scenario_keys(kind, f"{table}.{key}")
            elif typing.get_origin(kind) is typing.Literal:
                yield from (f"{table}.{key} takes {each!r}" for each in typing.get_args(kind))


def _kinds(annotation):
    yield annotation
    for inner in typing.get_args(annotation):
        yield from _kinds(inner)


async def what_a_run_shows(folder):
    """The topics, JSON keys, attributes and exported columns of a real run with an alarm."""
    scenario, heard = orchestrator.load_scenario("closed-loop", EVENTFUL), set()
    async with Broker() as broker, Node(broker.url, "pinned") as node:
        port = int(broker.url.rpartition(":")[2])
        async with aiomqtt.Client("127.0.0.1", port) as client:
            await client.subscribe("#")
            options = {"broker": broker.url, "node": node.name, "report": False}
            async with orchestrator.CoSimulation(scenario, out=folder / "run", **options) as going:
                await going.step(2900)
                await asyncio.sleep(0.6)  # the JSON channels speak a few times a second
                run = await going.run()
            await client.publish("end")
            async for message in client.messages:
                if message.topic.value == "end":
                    break
                topic = message.topic.value.replace(run.summary["run"], "RUN")
                heard.add(topic)
                if message.payload.startswith(b"{"):
                    heard.update(_keys(f"{topic} has ", json.loads(message.payload)))
    orchestrator.export_run(run, folder / "run.csv")
    orchestrator.export_fmu(scenario, folder / "plant.fmu")
    variables = fmpy.read_model_description(folder / "plant.fmu").modelVariables
    objects = {"Run": run, "CoSimulation": going, "Broker": broker, "Node": node}
    return {
        "topics": heard,
        "summary": _keys("", run.summary),
        "attributes": [
            f"{k}.{a}" for k, each in objects.items() for a in vars(each) if a[0] != "_"
        ],
        "columns": (folder / "run.csv").read_text().partition("\n")[0].split(","),
        "fmu": [f"{each.name} is {each.causality}" for each in variables],
    }


def _keys(prefix, value):
    for item in value if isinstance(value, list) else [value]:
        for key, inner in item.items() if isinstance(item, dict) else ():
            yield prefix + key
            yield from _keys(f"{prefix}{key}.", inner)


async def interface(folder):
    parts = {
        "python": python_names(),
        "commands": commands(),
        "scenario": scenario_keys(),
        "presets": [p.stem for p in Path(orchestrator.__file__).parent.rglob("presets/*.toml")],
        **await what_a_run_shows(folder),
    }
    return {name: sorted(set(lines)) for name, lines in parts.items()}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print(json.dumps(asyncio.run(interface(Path(scratch))), indent=1))
