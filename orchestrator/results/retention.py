"""`storage.keep_s`: delete a running run's old samples, except those around alarms."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

from orchestrator.results.digest import Digest, new_digest, save_digest
from orchestrator.results.recorded import RecordedRun
from orchestrator.results.scoring import BALANCE_WINDOW_S, first_scored
from orchestrator.scenario.model import Scenario

_SEGMENTS_KEPT = 10  # so a folder holds about a tenth more than it was asked to
_SHORTEST_SEGMENT_S = 0.1
_LONGEST_SEGMENT_S = 10.0
_LONGEST_WINDOW = 4  # in units of alarm_window_s: alarms that never end must not fill the disk


class Retention:
    """Decides which segments go, and first takes what they held into the digest.

    That takes some ten milliseconds, which a closed loop cannot spare, so a thread does it.
    """

    def __init__(self, scenario: Scenario, keep_s: float, expected_samples: int | None) -> None:
        storage, sample_hz = scenario.storage, scenario.sample_hz
        segment_s = min(max(keep_s / _SEGMENTS_KEPT, _SHORTEST_SEGMENT_S), _LONGEST_SEGMENT_S)
        every = scenario.link.estimates_every  # each segment holds as many estimates
        self.segment_samples = every * max(round(segment_s * sample_hz / every), 1)
        self._keep = scenario.sample_at(max(keep_s, BALANCE_WINDOW_S))
        self._reach = scenario.sample_at(min(storage.alarm_window_s, keep_s))
        self._most_windows = storage.alarm_windows
        self._windows: list[range] = []
        self._planned_start = first_scored(scenario, expected_samples or 0)
        self._digest: Digest | None = None
        self._thread = ThreadPoolExecutor(1, "retention")
        self._tidying: Future[None] | None = None

    @property
    def kept_samples(self) -> int:
        """How many stay on disk, alarms aside."""
        return self._keep + self.segment_samples

    def note_alarm(self, sample: int) -> None:
        """Keep the samples on both sides of it."""
        window = range(sample - self._reach, sample + self._reach + 1)
        if self._windows and window.start <= (last := self._windows[-1]).stop:
            joined = range(min(last.start, window.start), max(last.stop, window.stop))
            if len(joined) <= _LONGEST_WINDOW * self._reach + 1:
                self._windows[-1] = joined
                return
        self._windows.append(window)
        if len(self._windows) > self._most_windows:
            del self._windows[(self._most_windows + 1) // 2]

    def start_tidying(self, open_folder: Callable[[], RecordedRun]) -> None:
        """Nothing may be written to the folder's segments until `wait` has returned."""
        windows = list(self._windows)
        self._tidying = self._thread.submit(lambda: self._tidy(open_folder(), windows))

    def wait(self) -> None:
        """Raises what went wrong while tidying."""
        tidying, self._tidying = self._tidying, None
        if tidying is not None:
            tidying.result()

    def close(self) -> None:
        self._thread.shutdown()

    def _tidy(self, run: RecordedRun, windows: list[range]) -> None:
        """Samples without estimates stay, since an alarm may yet be raised among them."""
        assert run.segments is not None
        self._digest = self._digest or new_digest(run, self._planned_start)
        self._digest.catch_up(run, run.estimated_samples)
        horizon = min(run.samples - self._keep, run.estimated_samples - self._reach - 1)
        length = self.segment_samples
        around_alarms = {
            number
            for window in windows
            for number in range(window.start // length, window[-1] // length + 1)
        }
        old = [n for n in run.segments.numbers if n < horizon // length and n not in around_alarms]
        if old:
            save_digest(self._digest, run.path)
        for number in old:
            run.segments.delete(number)
