"""The `mmc-hil` command. Its modules import nothing heavy until a command runs."""

import os
import re
import sys
from typing import Annotated, NoReturn

import typer

from orchestrator.cli.calibrate import calibrate_command
from orchestrator.cli.check import check_command
from orchestrator.cli.embed import embed_command
from orchestrator.cli.emulate import emulate_command
from orchestrator.cli.export import export_command
from orchestrator.cli.fmu import fmu_command
from orchestrator.cli.report import report_command
from orchestrator.cli.run import run_command
from orchestrator.cli.serving import broker_command, node_command, watch_command
from orchestrator.cli.stopping import stop_on_signals
from orchestrator.cli.study import compare_command, reproduce_command, sweep_command
from plant_models.errors import InputError, RunError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,  # rich's help would take longer to load than all the rest
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (
    run_command,
    calibrate_command,
    node_command,
    broker_command,
    export_command,
    emulate_command,
    fmu_command,
    embed_command,
    check_command,
    report_command,
    watch_command,
    sweep_command,
    reproduce_command,
    compare_command,
):
    _settings = {"allow_extra_args": _command is run_command}  # so that it can suggest --plant
    app.command(_command.__name__.removesuffix("_command"), context_settings=_settings)(_command)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"mmc-hil {version('mmc-hil')}")
        raise typer.Exit


@app.callback()
def _overview(
    _version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Hardware-in-the-loop co-simulation of a diode-clamped MMC and its voltage estimators."""


def _fail(message: str, status: int) -> NoReturn:
    from orchestrator.results.wording import printable

    for line in message.splitlines():
        print(f"error: {printable(line)}", file=sys.stderr)
    sys.exit(status)


def _refuse_passwords(words: list[str]) -> None:
    """Wherever a URL stands, even by mistake: the parser's own messages would repeat it."""
    for word in words:
        if "://" in word:
            from estimator_node.urls import refuse_password

            refuse_password(re.sub(r"^[^:]*=", "", word).strip("\"'"))  # after a flag or a key


def main() -> None:
    # The matrices are small, and idle BLAS threads would spin on the cores that the node needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    stop_on_signals()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        _refuse_passwords(sys.argv[1:])
        app(prog_name="mmc-hil")
    except InputError as error:
        _fail(str(error), 2)
    except RunError as error:
        _fail(str(error), 1)
    except ModuleNotFoundError as error:
        _fail(
            f"this command needs {error.name}, which is not installed; a node-only install serves "
            "only `mmc-hil node`. `pip install .` installs everything",
            2,
        )
    except OSError as error:
        _fail(str(error), 1)
