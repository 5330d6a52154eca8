"""`mmc-hil emulate`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from orchestrator.cli.options import ScenarioArgument, SetOption, scenario_from

if TYPE_CHECKING:
    from orchestrator.plants.rig.emulator.running import Emulator


def emulate_command(
    context: typer.Context,
    scenario: ScenarioArgument,
    url: Annotated[
        str,
        typer.Argument(
            metavar="URL",
            help="The udp://, tcp:// or mqtt:// URL of the run or controller, with its "
            "?format=: opal-asyncip, villas-binary, raw, labview or json.",
        ),
    ],
    assignments: SetOption = None,
    replay: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Send this recording or run folder, and not the FMU."),
    ] = None,
    start_time_s: Annotated[
        float, typer.Option(metavar="S", help="Where the rig's time and counter start.")
    ] = 0.0,
    samples_per_frame: Annotated[
        int, typer.Option(metavar="N", help="Samples in each datagram or write.")
    ] = 1,
    adc_bits: Annotated[
        int | None, typer.Option(metavar="N", help="Quantise the arms' sensors.")
    ] = None,
    adc_range_v: Annotated[
        float | None,
        typer.Option(metavar="V", help="The ADC's full scale. Default: 1.25 times the DC link."),
    ] = None,
    adc_range_a: Annotated[
        float | None,
        typer.Option(metavar="A", help="The ADC's full scale. Default: the DC link over the load."),
    ] = None,
    drift_ppm: Annotated[
        float, typer.Option(metavar="PPM", help="How much faster than this machine's the clock is.")
    ] = 0.0,
    jitter_s: Annotated[
        float, typer.Option(metavar="S", help="Delay each frame at random, by up to this.")
    ] = 0.0,
    loss_share: Annotated[
        float, typer.Option(metavar="0..1", help="The share of frames to drop.")
    ] = 0.0,
    duplicate_share: Annotated[
        float, typer.Option(metavar="0..1", help="The share of frames to send twice.")
    ] = 0.0,
    seed: Annotated[int, typer.Option(metavar="N", help="Seeds jitter, loss and repeats.")] = 0,
    watchdog_s: Annotated[
        float, typer.Option(metavar="S", help="Return to the safe values after this silence.")
    ] = 0.1,
    lock_step: Annotated[
        bool,
        typer.Option("--lock-step", help="After each frame, wait for a command with a new number."),
    ] = False,
    copy_to: Annotated[
        str | None,
        typer.Option(metavar="URL", help="Also send the samples there, to a run that listens."),
    ] = None,
) -> None:
    """Act as a real-time rig: run the FMU by the wall clock, send samples, take commands."""
    from pydantic import ValidationError

    from orchestrator.plants.rig.emulator.running import open_emulator
    from orchestrator.scenario.complaints import complaints
    from orchestrator.scenario.rig_keys import EmulatorSettings
    from plant_models.errors import InputError

    flags = {name: context.params[name] for name in EmulatorSettings.model_fields}
    try:
        settings = EmulatorSettings(**flags)
    except ValidationError as error:
        parts = (line.partition(":") for line in complaints(EmulatorSettings, error))
        lines = (f"--{key.replace('_', '-')}:{cause}" for key, _, cause in parts)
        raise InputError("\n".join(lines)) from None
    if adc_bits is None and (adc_range_v or adc_range_a):
        raise InputError("--adc-range-v and --adc-range-a need --adc-bits")
    resolved = scenario_from(scenario, assignments)
    with open_emulator(resolved, url, settings, replay, copy_to) as emulator:
        emulator.on_notice = _warn
        print(f"emulator is ready on {emulator.label}", flush=True)
        if not emulator.start():
            _warn("no run came within rig.connect_timeout_s, so the clock starts without one")
        try:
            emulator.run()
        except KeyboardInterrupt:
            if emulator.samples is not None:  # Ctrl-C is how one with no end is meant to finish
                raise
        finally:
            _print_figures(emulator)


def _warn(text: str) -> None:
    from orchestrator.results.wording import printable

    print(f"warning: {printable(text)}", file=sys.stderr, flush=True)


def _print_figures(emulator: "Emulator") -> None:
    counters = emulator.counters
    print(f"samples: {counters.pop('samples')} in {counters.pop('frames', 0)} frames")
    print(f"overruns: {counters.pop('overruns')} of {counters.pop('steps', 0)} steps")
    figures = {name: s for name, s in emulator.lateness.figures().items() if s is not None}
    if figures:
        print("lateness: " + ", ".join(f"{name} {s * 1e3:.2f} ms" for name, s in figures.items()))
    for name, count in counters.items():
        if count:
            print(f"{name.replace('_', ' ')}: {count}")
    for warning in emulator.warnings:
        _warn(warning)
