"""The docs' commands and code run, their links lead somewhere, and they list every key."""

import contextlib
import importlib
import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import sysconfig
import textwrap
import tomllib

import pytest
import typer

from estimator_node.protection.settings import Alarm
from orchestrator import Scenario, load_scenario
from orchestrator.cli import app
from orchestrator.scenario.complaints import tables_in
from orchestrator.scenario.loading import scenario_table
from tests.needs import ROOT, need_program
from tests.processes import PATIENCE_S, free_port

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))

# Commands that install something or take minutes, and what runs them at a smaller size.
RUN_ELSEWHERE = {
    "python3 -m venv .venv && .venv/bin/pip install . ": "tests/test_packaging.py",
    "python3 -m venv .venv && .venv/bin/pip install --no-compile": "tests/test_packaging.py",
    "python3 -m venv .venv && .venv/bin/pip install -q -e": ".ci/run",
    "pip install -e": ".ci/run",
    "micromamba ": ".ci/run",
    "mmc-hil compare ": "tests/orchestrator/study/test_compare.py",
    "mmc-hil reproduce ": "tests/orchestrator/study/test_reproduce.py",
}


def blocks(page, *languages):
    found = re.findall(r"^( *)```(\w*)\n(.*?)^\1```", page.read_text("utf-8"), re.S | re.M)
    return [(kind, textwrap.dedent(text)) for _, kind, text in found if kind in languages]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name != "tutorial.md"))
        for page in PAGES
        if blocks(page, "console", "python")
    ],
)
def test_commands_and_code_run(page, tmp_path):
    """A page's blocks share one folder, and what they leave in the background."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    ports = {shown: str(free_port()) for shown in ("1883", "12000", "12001")}
    log = tmp_path / "log.txt"
    with contextlib.ExitStack() as stack:
        output = stack.enter_context(log.open("w"))
        for language, text in blocks(page, "console", "python"):
            command = [sys.executable, "-c", text]
            if language == "console":
                script = "\n".join(re.findall(r"^\$ (.*)", text, re.MULTILINE))
                script = re.sub(r"\b(1883|1200[01])\b", lambda shown: ports[shown[0]], script)
                command = [need_program("bash"), "-ec", script]
            process = subprocess.Popen(
                command,
                cwd=tmp_path,
                env=os.environ | {"PATH": path},
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
            stack.callback(end_group, process.pid)
            assert process.wait(PATIENCE_S) == 0, text + log.read_text()
    assert "Traceback" not in log.read_text()


def end_group(leader):
    with contextlib.suppress(ProcessLookupError):
        os.killpg(leader, signal.SIGKILL)


@each_page
def test_what_cannot_run_here_is_at_least_valid(page):
    commands = typer.main.get_command(app).commands
    for language, text in blocks(page, "sh", "toml", "json"):
        if language == "json":
            if "kind" in (message := json.loads(text)):
                Alarm.model_validate(message)
        elif language == "toml":
            table = scenario_table(load_scenario())
            for key, value in tomllib.loads(text).items():
                table[key] = table.get(key, {}) | value if isinstance(value, dict) else value
            load_scenario(table)
        else:
            for line in re.findall(r"^mmc-hil (.*)", text.replace("\\\n", ""), re.MULTILINE):
                name, *arguments = shlex.split(line, comments=True)
                commands[name].make_context(name, arguments)


@each_page
def test_every_other_command_is_run_elsewhere_or_marked(page):
    assert blocks(page, "", "bash", "shell") == []  # no test would see their commands
    for _, text in blocks(page, "sh"):
        if not text.startswith("# Needs hardware: "):
            for line in text.replace("\\\n", "").splitlines():
                assert line.startswith((*RUN_ELSEWHERE, "python -m benchmarks")), line
    assert all((ROOT / path).is_file() for path in RUN_ELSEWHERE.values())


@pytest.mark.slow
def test_the_benchmarks_that_are_named_load():
    """To run them would take hours."""
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    for name in set(re.findall(r"python -m benchmarks\.?(\w*)", manual)):
        assert callable(importlib.import_module(f"benchmarks.{name or '__main__'}").main)


@each_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]
            assert anchor in anchors, target


def keys_of(model):
    for name, field in model.model_fields.items():
        yield name
        for table in tables_in(field.annotation):
            yield from keys_of(table)


def test_every_scenario_key_and_page_is_listed():
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    assert [key for key in keys_of(Scenario) if not re.search(rf"\b{key}\b", manual)] == []
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in (ROOT / "docs").glob("*.md") if page.name not in readme] == []


def test_ci_calls_the_readmes_test_command():
    (command,) = [text for _, text in blocks(PAGES[0], "sh") if "pytest" in text]
    assert command in (ROOT / ".ci" / "run").read_text()
