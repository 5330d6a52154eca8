"""The link to an NI RIO's FPGA through `nifpga`: a DMA FIFO in, registers out."""

import contextlib
import threading
import time
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from orchestrator.plants.base import PlantReport
from orchestrator.plants.channels import Table
from orchestrator.plants.rig.command.frame import FEWEST_LEVELS, CommandFrame
from orchestrator.plants.rig.command.kinds import NUMBER
from orchestrator.plants.rig.link import RigLink
from orchestrator.plants.rig.receive.alignment import Aligner
from orchestrator.plants.rig.receive.clocks import Arrival, ClockReader
from orchestrator.plants.rig.url import RigUrl
from orchestrator.plants.rig.wire.frame_layout import FrameLayout
from plant_models.errors import InputError, RunError

try:
    import nifpga
except ImportError as error:
    raise InputError("rio:// needs nifpga: in the clone, pip install '.[sbrio]'") from error

MAX_BITFILE_BYTES = 2**28
_POLL_S = 0.002
_HOST_BUFFER_S = 5.0
_MAX_DEPTH = 2**23
_MOST_ELEMENTS = 2**17  # in one read


class RioLink(RigLink):
    """It polls the FIFO. NI's driver runs in this process, so a killed run writes nothing."""

    def __init__(self, url: RigUrl, layout: FrameLayout, commands: CommandFrame | None) -> None:
        self._url, self._layout, self._commands = url, layout, commands
        self._counters = Counter(fifo_overflows=0, fixed_point_overflows=0, malformed_frames=0)
        self._lock = threading.Lock()
        self._safe: Table | None = None
        self._written: dict[str, float] = {}
        self._closed = self._full = False
        self._last_fault = ""
        settings, bitfile = url.settings, _read_bitfile(url)
        only = next(iter(bitfile.fifos)) if len(bitfile.fifos) == 1 else None
        fifo = self._named(bitfile.fifos, settings.fifo or only, "rig.fifo", "FIFO")
        if fifo.is_composite():
            raise InputError(f"rig.fifo: {fifo.name} must carry numbers, not clusters or arrays")
        self._types = [_numpy_type(fifo)] * layout.width
        layout.check_types(self._types, "rig.fifo")
        self._aligner = Aligner(layout, self._types[0])
        self._clocks = ClockReader(layout, self._types)
        if settings.overflow_register:
            self._named(bitfile.registers, settings.overflow_register, "rig.overflow_register")
        if commands is not None:
            controls = [
                self._named(bitfile.registers, n, "rig.commands") for n in commands.rig_names
            ]
            for each in controls:
                if (
                    each.is_indicator
                    or each.is_array()
                    or str(each.datatype) in ("Bool", "Cluster")
                ):
                    raise InputError(f"rig.commands: {each.name} is not a control of one number")
            commands.check_types([_numpy_type(each) for each in controls], "rig.commands")
            for each, ends in zip(controls, commands.rig_ranges.tolist(), strict=True):
                _check_fixed_point(each, *ends)
        with contextlib.ExitStack() as stack, self._reported("cannot open it"):
            resource = f"rio://{url.host}/{url.path}" if url.host else url.path
            # By default, opening a session runs the FPGA, and so may switch the converter.
            self._session = nifpga.Session(bitfile, resource, no_run=True)
            stack.callback(self._session.close)
            running = self._session.fpga_vi_state is nifpga.FpgaViState.Running
            if not (running or settings.start_fpga):
                raise RunError(
                    f"{url.label}: the FPGA is not running; start it, or set rig.start_fpga = true"
                )
            self._fifo = self._session.fifos[fifo.name]
            depth = int(_HOST_BUFFER_S * layout.sample_hz) * layout.width
            self._fifo.configure(min(depth, _MAX_DEPTH))
            self._fifo.stop()  # which empties it of what the FPGA wrote before this run
            self._fifo.start()
            if not running:
                self._session.run()
            stack.pop_all()
        self._joined_running = running
        self._polled_s = time.perf_counter()

    def receive(self) -> tuple[list[Arrival], float]:
        time.sleep(_POLL_S)
        with self._turn(), self._reported("cannot read its FIFO"):
            if self._closed:
                raise RunError(f"{self._url.label}: the link is closed")
            at_s, self._polled_s = self._polled_s, time.perf_counter()
            # Asking only for what is there, a read never times out.
            waiting = self._fifo.read(0, timeout_ms=0).elements_remaining
            data = self._fifo.read(min(waiting, _MOST_ELEMENTS), timeout_ms=0).data
            self._watch_overflow()
        if waiting > _MOST_ELEMENTS:
            self._polled_s = at_s
        layout = self._layout
        frames = self._aligner.frames(self._numbers(data), layout.counter_range(self._types))
        table = frames.take(layout.map.positions, axis=1)
        if len(table) and (bad := layout.unsound_rows(table)):
            self._counters["malformed_frames"] += int(bad[0].sum())
            table, self._last_fault = table[~bad[0]], bad[1]
        return [self._clocks.arrival(table, at_s)] if len(table) else [], self._polled_s

    def can_send(self) -> bool:
        return not self._closed

    def send(self, values: Table, safe: Table, expires_s: float) -> None:
        with self._turn(), self._reported("cannot write a command"):
            self._safe = safe
            if self._commands and self._commands.number_place is None:
                self._written.clear()  # the FPGA can then see a write by clearing the control
            if time.perf_counter() < expires_s:
                self._write(values)

    def explain_silence(self) -> str:
        if self._aligner.skipped_elements > 4 * self._layout.width:
            return (
                f"{self._aligner.skipped_elements} elements made no frames of "
                f"{self._layout.width} values whose {self._aligner.clock} advances by one sample; "
                "check the frame, its scales and sample_hz"
            )
        return self._last_fault or f"the FPGA writes nothing to the FIFO {self._fifo.name}"

    def report(self) -> PlantReport:
        notes, counters = [], {**self._counters, "skipped_elements": self._aligner.skipped_elements}
        if counters["fifo_overflows"]:
            notes.append("the FPGA found its FIFO full, now or before the run")
        if count := counters["fixed_point_overflows"]:
            notes.append(f"{count} fixed-point values overflowed, and count as missing")
        if count := counters["malformed_frames"]:
            notes.append(f"{count} frames were malformed; the last: {self._last_fault}")
        if self._aligner.clock is None and not self._url.settings.overflow_register:
            notes.append("without rig.overflow_register, a full FIFO would shift frames unseen")
        if self._aligner.clock is None and self._joined_running:
            notes.append(
                "the FPGA was already running, and without a counter or time in the frame, its "
                "first element is only taken to start one"
            )
        if self._safe is not None and self._commands and self._commands.number_place is None:
            notes.append(
                f"rig.commands has no `{NUMBER}`, so no register changes while a command is held, "
                "and a watchdog on the FPGA has no heartbeat"
            )
        return PlantReport(dict(counters), notes)

    def close(self) -> None:
        with self._turn(), self._reported("cannot write the safe values and close"):
            self._closed = True
            try:
                if self._safe is not None:
                    self._written.clear()
                    self._write(self._safe)
            finally:
                self._session.close(reset_if_last_session=False)

    def _write(self, values: Table) -> None:
        assert self._commands is not None
        entries = zip(self._commands.names, self._commands.rig_names, values.tolist(), strict=True)
        # The number goes last, so that the FPGA can take a command whole when it changes.
        for _, name, value in sorted(entries, key=lambda entry: entry[0] == NUMBER):
            if self._written.get(name) == value:
                continue
            register = self._session.registers[name]
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # that fixed point has no exact match for it
                register.write(value if _numpy_type(register).kind == "f" else round(value))
            self._written[name] = value

    def _watch_overflow(self) -> None:
        if not (name := self._url.settings.overflow_register):
            return
        was_full, self._full = self._full, bool(self._session.registers[name].read())
        self._counters["fifo_overflows"] += self._full and not was_full
        if self._full and self._aligner.clock is None:
            raise RunError(
                f"{self._url.label}: the FIFO overflowed ({name} is set), and without a counter "
                "or time in the frame, the start of the next frame cannot be found"
            )

    def _numbers(self, data: Any) -> Table:  # noqa: ANN401
        """Fixed point comes scaled, as `Decimal` or as (overflowed, `Decimal`)."""
        items = list(data)
        if not items or not isinstance(items[0], tuple):
            return np.array(items, np.float64)
        overflowed, values = np.array(items, np.float64).T
        self._counters["fixed_point_overflows"] += int(overflowed.sum())
        return np.where(overflowed, np.nan, values)

    def _named(
        self, items: Mapping[str, Any], name: str | None, key: str, kind: str = "register"
    ) -> Any:  # noqa: ANN401
        if name is None or name not in items:
            problem = f"it must name a {kind}" if name is None else f"there is no {kind} {name!r}"
            listed = ", ".join(list(items)[:60]) or "none"
            raise InputError(f"{key}: {problem} of {self._url.settings.bitfile}. It has: {listed}")
        return items[name]

    @contextlib.contextmanager
    def _turn(self) -> Iterator[None]:
        """A call into the driver cannot be cancelled, but the next one need not wait for ever."""
        if not self._lock.acquire(timeout=self._url.settings.silence_timeout_s):
            raise RunError(f"{self._url.label}: NI's driver hangs; no safe values can be written")
        try:
            yield
        finally:
            self._lock.release()

    @contextlib.contextmanager
    def _reported(self, what: str) -> Iterator[None]:
        try:
            yield
        except nifpga.ErrorStatus as error:
            cause = f"{error.get_code_string()} ({error.get_code()})"
            raise RunError(f"{self._url.label}: {what}: {cause}") from None
        except nifpga.statuscheckedlibrary.LibraryNotFoundError:
            raise RunError(f"{self._url.label}: {what}: NI's RIO driver is not installed") from None


def _numpy_type(item: Any) -> np.dtype[Any]:  # noqa: ANN401
    """Of a FIFO or a register. Fixed point is scaled by `nifpga`, so it counts as real."""
    name = str(item.datatype)
    if name[0] in "IU":
        return np.dtype(f"{name[0].lower()}{int(name[1:]) // 8}")
    return np.dtype(np.float32 if name == "Sgl" else np.float64)


def _check_fixed_point(control: Any, low: float, high: float) -> None:  # noqa: ANN401
    """`nifpga` would clip and round a command in silence."""
    if str(control.datatype) != "Fxp":
        return
    for value in (low, high):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            held = control.type.unpack_data(control.type.pack_data(value, 0))
        held = float(held[1] if isinstance(held, tuple) else held)
        if abs(held - value) > (high - low) / FEWEST_LEVELS:
            raise InputError(
                f"rig.commands: the fixed point of {control.name} makes {held:g} of {value:g}; "
                "widen it, narrow rig.limits, or scale it in [channels]"
            )


def _read_bitfile(url: RigUrl) -> Any:  # noqa: ANN401
    if url.settings.bitfile is None:
        raise InputError(f"{url.label}: add ?bitfile= with the path of the FPGA's .lvbitx")
    path = Path(url.settings.bitfile)
    try:
        if path.stat().st_size > MAX_BITFILE_BYTES:
            raise InputError(f"{path}: it is past the limit of {MAX_BITFILE_BYTES >> 20} MiB")
        bitfile = nifpga.Bitfile(str(path))
        runs_when_loaded = ElementTree.parse(path).findtext(".//AutoRunWhenDownloaded", "")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    except (SyntaxError, AttributeError, AssertionError, TypeError, LookupError) as error:
        raise InputError(f"{path}: it is not a LabVIEW FPGA bitfile: {error}") from error
    if runs_when_loaded.strip().lower() == "true" and not url.settings.start_fpga:
        raise InputError(
            f"{path}: it was built with 'Run when loaded to FPGA', so opening it could start the "
            "FPGA; build it without, or set rig.start_fpga = true"
        )
    return bitfile
