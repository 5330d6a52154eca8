"""What a report says of the converter itself: its nameplate, and the quality of its waveforms."""

from collections.abc import Iterator

import numpy as np

from orchestrator.report.document import Chart, Series, Table, View, colour
from orchestrator.report.harmonics import Harmonics, Spectrum, last_harmonics
from orchestrator.report.run_charts import TERMINALS, phase_names
from orchestrator.report.window import Window
from orchestrator.results.wording import figure, seconds
from orchestrator.scenario.model import Scenario
from plant_models.parameters import Sensor

_PREFIXES = ((1e6, "M"), (1e3, "k"), (1.0, ""), (1e-3, "m"), (1e-6, "µ"), (1e-9, "n"))
_LEAST_DRAWN_PCT = 1e-3
_TITLE = "Harmonics"


def nameplate_table(scenario: Scenario) -> Table:
    return Table("Nameplate", ["part", "as the scenario states it"], list(_nameplate(scenario)))


def _nameplate(scenario: Scenario) -> Iterator[list[str]]:
    converter, modulation, sensors = scenario.converter, scenario.modulation, scenario.sensors
    grid = scenario.grid
    yield _row(
        "converter",
        "one leg" if converter.phases == 1 else "three phases",
        f"{converter.modules} {converter.bridge}-bridge modules an arm",
        _stated("DC link", converter.dc_link_v, "V"),
    )
    if (link := scenario.dc_link) and link.has_impedance:
        yield _row(
            "link",
            _stated("resistance", link.resistance_ohm, "Ω"),
            _stated("inductance", link.inductance_h, "H"),
        )
    yield _row(
        "module",
        _stated("rated", converter.rated_module_v, "V"),
        _stated("capacitance", converter.capacitance_f, "F"),
        _stated("ESR", converter.esr_ohm, "Ω"),
        _stated("dead time", converter.dead_time_s, "s"),
        _stated("driver's delay", converter.driver_delay_s, "s"),
    )
    yield _row(
        "arm",
        _stated("inductance", converter.arm_inductance_h, "H"),
        _stated("resistance", converter.arm_resistance_ohm, "Ω"),
    )
    clamps = (
        _stated("inductance", converter.clamp_inductance_h, "H"),
        _stated("diode drop", converter.clamp_drop_v, "V"),
    )
    yield _row("clamps", *(clamps if converter.clamps else ["none"]))
    if grid:
        yield _row(
            "grid",
            _stated("phase voltage (peak)", grid.peak_v, "V"),
            _stated("current limit (peak)", grid.current_limit_a, "A"),
        )
    adjusted = modulation.kind == "phase-shifted" and modulation.level_adjustment
    yield _row(
        "modulation",
        modulation.kind,
        _stated("carriers", modulation.carrier_hz if modulation.has_carriers else None, "Hz"),
        _stated("output", modulation.output_hz, "Hz"),
        "under current control" if grid and grid.current_control else f"index {modulation.index:g}",
        f"level adjustment {modulation.level_adjustment:g}" if adjusted else "",
        f"third harmonic {modulation.third_harmonic:g}" if modulation.third_harmonic else "",
        "digital" if modulation.digital else "",
    )
    yield _row(
        "sensors",
        _stated("sampled at", scenario.sample_hz, "Hz"),
        _stated("voltage noise", sensors.voltage_noise_v if sensors else None, "V"),
        _stated("current noise", sensors.current_noise_a if sensors else None, "A"),
        _stated("gates late by", sensors.gate_delay_s if sensors else None, "s"),
        f"{groups} voltage sensors an arm" if (groups := scenario.voltage_groups) > 1 else "",
    )
    if sensors is None:
        return
    for kind, unit in (("voltage", "V"), ("current", "A")):
        chains = {arm: getattr(sensors.of_arm(arm), kind) for arm in converter.arms}
        alike = all(chain == chains[converter.arms[0]] for chain in chains.values())
        for arm in converter.arms[:1] if alike else converter.arms:
            if chains[arm]:
                part = f"{kind} sensor" if alike else f"{kind} sensor, {arm}"
                yield _row(part, *_chain(chains[arm], unit))


def _chain(sensor: Sensor, unit: str) -> Iterator[str]:
    if sensor.tail_share:
        yield _stated(f"tail of {100 * sensor.tail_share:.3g} % over", sensor.tail_s, "s")
    if sensor.ringing_share:
        yield _stated(f"rings by {100 * sensor.ringing_share:.3g} % at", sensor.ringing_hz, "Hz")
    yield _stated("time constant", sensor.time_constant_s, "s")
    yield _stated("first-order corner", sensor.first_order_hz, "Hz")
    yield _stated("second-order corner", sensor.second_order_hz, "Hz")
    times = f" {sensor.average_order} times" * (sensor.average_order > 1)
    yield _stated(f"averaged{times} over", sensor.average_s, "s")
    yield _stated("delay", sensor.delay_s, "s")
    if sensor.gain != 1 or sensor.gain_tolerance:
        yield f"gain {sensor.gain:.5g} ± {100 * sensor.gain_tolerance:.3g} %"
    if sensor.range:
        yield f"range {sensor.range[0]:g} to {sensor.range[1]:g} {unit}"
    if sensor.bits:
        yield f"{sensor.bits} bits"


def _row(part: str, *facts: str) -> list[str]:
    return [part, ", ".join(filter(None, facts)) or "ideal"]


def _stated(name: str, value: float | None, unit: str) -> str:
    """As "dead time 2 µs"; nothing for a value that is zero or not given."""
    if not value:
        return ""
    size, prefix = next((each for each in _PREFIXES if value >= each[0]), _PREFIXES[-1])
    return f"{name} {value / size:.5g} {prefix}{unit}"


def harmonic_sections(window: Window) -> list[Chart | Table]:
    """The table of THD, and the spectra."""
    harmonics = last_harmonics(window)
    if harmonics is None:
        note = "They need both arms of a leg, and a steady last cycle with few samples lost."
        return [Table(_TITLE, [], [], note)]
    rows, views = [], dict[str, View]()
    orders = np.arange(2, harmonics.orders + 1)
    for key, (title, unit) in TERMINALS.items():
        spectra = harmonics.spectra.get(key, [])
        for p, (phase, spectrum) in enumerate(
            zip(phase_names(window.run, len(spectra)), spectra, strict=False)
        ):
            shares = key != "i_circulating" and spectrum.has_fundamental
            name = ", ".join(filter(None, [title.lower(), phase]))
            rows.append([name, *_cells(spectrum, unit, shares=shares)])
            if shares:
                share_pct = 100 * spectrum.peaks[1:] / spectrum.peaks[0]
                share_pct[share_pct < _LEAST_DRAWN_PCT] = np.nan
                series = views.setdefault(title.lower(), [])
                assert isinstance(series, list)
                series.append(Series(phase or name, orders, share_pct, colour(p), "stems"))
    headings = ["signal", "DC", "fundamental (peak)", "second harmonic (peak)", "THD (%)"]
    table = Table(_TITLE, [*headings, "all distortion (%)"], rows, _method(window, harmonics))
    y_label, x_label = "share of the fundamental (%)", "harmonic (order)"
    chart = Chart("spectrum", "Spectrum", y_label, views, x_label, log_y=True, counted_x=True)
    return [table, chart] if views else [table]


def _cells(spectrum: Spectrum, unit: str, *, shares: bool) -> list[str]:
    sizes = [f"{figure(float(value))} {unit}" for value in (spectrum.mean, *spectrum.peaks[:2])]
    if not shares:
        return [*sizes, "-", "-"]
    return [*sizes, figure(spectrum.thd_pct), figure(spectrum.distortion_pct)]


def _method(window: Window, harmonics: Harmonics) -> str:
    run = window.run
    start_s, stop_s = (
        run.clock.time_s(harmonics.samples[0]),
        run.clock.time_s(harmonics.samples[-1]),
    )
    return (
        f"From {seconds(start_s)} to {seconds(stop_s)}, at {harmonics.fundamental_hz:.4g} Hz. "
        f"THD counts orders 2 to {harmonics.orders}. All distortion is everything but DC and the "
        f"fundamental, noise included. Both come from the samples, so switching above "
        f"{run.scenario.sample_hz / 2:g} Hz folds down into them."
    )
