"""Seeded draws that are the same on every machine."""

import math
import random


def rounded(value, digits=4):
    return float(f"{value:.{digits}g}")


class Dice:
    """One stream for each `purpose`, so that a new draw in one leaves the others as they were."""

    def __init__(self, seed, purpose):
        self._random = random.Random(f"{seed} {purpose}").random

    def chance(self, share):
        return self._random() < share

    def between(self, low, high):
        return rounded(low + (high - low) * self._random(), 5)

    def around(self, middle, reach):
        return self.between(middle - reach, middle + reach)

    def log_between(self, low, high):
        """Each decade is as likely as any other."""
        return rounded(low * (high / low) ** self._random())

    def whole(self, low, high):
        return low + math.floor((high - low + 1) * self._random())

    def one_of(self, *choices):
        return choices[self.whole(0, len(choices) - 1)]

    def weighted(self, weights):
        """One of the dictionary's keys."""
        left = self._random() * sum(weights.values())
        for choice, weight in weights.items():
            if (left := left - weight) < 0:
                return choice
        return choice
