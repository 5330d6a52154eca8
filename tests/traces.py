"""The circuit traces, which ngspice solved, as scenarios and blocks."""

import functools
import gzip

import numpy as np

from orchestrator.plants.channels import ChannelMap
from orchestrator.scenario.loading import load_scenario
from tests.needs import need_shared

IDEAL_TRACES = ("ideal-balanced", "ideal-imbalanced", "ideal-200hz", "ideal-prototype")
TRACES = (*IDEAL_TRACES, "real-imbalanced", "real-prototype")
FAULT_TRACES = ("full-bridge", "dc-fault-half", "dc-fault-full", "dip")


def read_trace(scenario_path, csv_path):
    scenario = load_scenario(scenario_path)
    with gzip.open(csv_path, "rt") as file:
        channels = ChannelMap(scenario, file.readline().strip().split(","), csv_path.name)
        table = np.loadtxt(file, delimiter=",", usecols=channels.positions)
    return scenario, channels.block(0, table)


@functools.cache
def load_trace(name):
    """The scenario and its block. Callers share them, so copy before changing an array."""
    folder = need_shared("circuit-traces")
    return read_trace(folder / f"{name}.toml", folder / f"{name}.csv.gz")


@functools.cache
def load_fault_trace(name):
    """The same, of the circuits with full bridges, a DC fault or a dip."""
    folder = need_shared("fault-traces")
    return read_trace(folder / f"{name}.toml", folder / f"{name}.csv.gz")
