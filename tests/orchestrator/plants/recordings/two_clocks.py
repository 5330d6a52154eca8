"""A synthetic arm of two modules, as a scope and a logic analyser would each record it."""

import numpy as np

from tests.orchestrator.plants.recordings.replaying import NAMES, csv_text, saved

TICK_S = 1e-6


class Arm:
    """Its gates on a grid of 1 µs. Unless it is `periodic`, its index wanders."""

    def __init__(self, duration_s=0.1, *, periodic=False, lag_s=0.0):
        self.ticks_s = ticks_s = np.arange(round(duration_s / TICK_S) + 1) * TICK_S
        index = 0.8 if periodic else 0.7 + 0.2 * np.sin(2 * np.pi * 7.3 * ticks_s)
        reference = 0.5 - index / 2 * np.sin(2 * np.pi * 50 * ticks_s + 0.4)
        turns = 1850 * ticks_s[:, None] + [0.13, 0.63]
        self.gates = (reference[:, None] > np.abs(2 * (turns % 1) - 1)).astype(float)
        self.amperes = 10 * np.cos(2 * np.pi * 50 * ticks_s + 0.4)
        charges = np.cumsum(self.gates * self.amperes[:, None], axis=0) * TICK_S
        self.module_volts = self.gates * (np.array([1180, 1230]) + charges / 0.006)
        self.volts = self.module_volts.sum(axis=1)
        if lag_s:
            response = np.exp(-ticks_s[: round(10 * lag_s / TICK_S)] / lag_s)
            self.volts = np.convolve(self.volts, response / response.sum())[: len(ticks_s)]

    def samples(self, first=100, stop=None):
        """As `clean_table`, at 10 kHz."""
        return np.column_stack([self.ticks_s, self.volts, self.amperes, self.gates])[first:stop:100]

    def transitions(self, first=0, stop=None):
        """Each at a time between two ticks, so that none is on a sample."""
        rows = np.column_stack([self.ticks_s - TICK_S / 2, self.gates])[first:stop]
        return rows[(np.diff(rows[:, 1:], axis=0, prepend=-1) != 0).any(axis=1)]


def scope_file(folder, samples):
    return saved(folder, csv_text(samples[:, :3], NAMES[:3]), "scope.csv")


def logic_file(folder, rows, offset_s=0.0, drift_ppm=0.0, names=NAMES[3:], name="logic.csv"):
    """Its clock needs this offset and drift."""
    rows = np.column_stack([(rows[:, 0] - offset_s) / (1 + 1e-6 * drift_ppm), rows[:, 1:]])
    return saved(folder, csv_text(rows, ["Time [s]", *names]), name)
