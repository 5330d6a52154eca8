"""`mmc-hil report` and `mmc-hil watch`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from orchestrator.cli.options import BROKER_HELP


def report_command(
    folders: Annotated[list[Path], typer.Argument(metavar="RUN_DIR...", help="One or more runs.")],
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.html", help="Default: the run's report.html, or comparison.html."
        ),
    ] = None,
    figures: Annotated[
        Literal["png", "svg", "pdf"] | None,
        typer.Option(
            help="Also save each chart, in a folder beside the page. A PDF fits a paper's column."
        ),
    ] = None,
    start_s: Annotated[
        float | None, typer.Option("--from", metavar="S", help="Draw from this time of the run on.")
    ] = None,
    stop_s: Annotated[
        float | None, typer.Option("--to", metavar="S", help="Draw up to this time of the run.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
) -> None:
    """Rebuild a run's report, or compare several runs."""
    from orchestrator.report.building import write_report
    from orchestrator.results.folder import RunFolder

    runs = list(map(RunFolder, folders))
    for path in write_report(runs, out, figures, force=force, start_s=start_s, stop_s=stop_s):
        print(path)


def watch_command(
    broker: Annotated[str, typer.Option(metavar="URL", help=BROKER_HELP)],
    port: Annotated[int, typer.Option(min=0, max=65535, help="Default: a free one.")] = 0,
) -> None:
    """Serve a live page, on loopback, of the runs on a broker."""
    from estimator_node.mqtt.address import parse_broker
    from estimator_node.mqtt.client import run_on_selector_loop
    from orchestrator.report.watch.server import watch

    address = parse_broker(broker)
    run_on_selector_loop(watch(address, port, lambda url: print(f"open {url}", flush=True)))
