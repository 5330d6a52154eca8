"""Estimators as users might write them, well or badly."""

import os
import signal
import time

import numpy as np

from estimator_node import ArmEstimates, Estimator


class Blind(Estimator):
    """Always the rated voltage, plus `bias_v`."""

    def __init__(self, setup, bias_v=0.0):
        super().__init__(setup)
        self.voltage_v = setup.converter.rated_module_v + bias_v

    def update(self, samples):
        return ArmEstimates(voltage_v=np.full(samples.gates.shape, self.voltage_v))


class Forgetful(Estimator):
    """It remembers every sample, but offers no checkpoint."""

    total_v = 0.0

    def update(self, samples):
        totals_v = np.cumsum([self.total_v, *samples.v_arm])[1:]
        self.total_v = totals_v[-1]
        return ArmEstimates(voltage_v=np.broadcast_to(totals_v[:, None], samples.gates.shape))


class Failing(Estimator):
    def update(self, samples):
        raise ZeroDivisionError("my mistake")


class Misshapen(Estimator):
    def update(self, samples):
        return ArmEstimates(voltage_v=np.zeros(3))


class Troubled(Blind):
    """Sleeps in each update, or dies as a native crash would."""

    def __init__(self, setup, sleep_s=0.0, crash=False):
        super().__init__(setup)
        self.sleep_s, self.crash = sleep_s, crash

    def update(self, samples):
        time.sleep(self.sleep_s)
        if self.crash:
            os.kill(os.getpid(), signal.SIGKILL)
        return super().update(samples)
