"""Seeded random choices."""

import math
import random


class Dice:
    """A stream of its own for each seed and purpose, so that a change to one check leaves the others' draws alone."""

    def __init__(self, seed, purpose):
        self._random = random.Random(f"{seed} {purpose}")

    def chance(self, probability):
        return self._random.random() < probability

    def between(self, low, high):
        """Five digits: few enough to read, and enough to make ties rare."""
        return float(f"{self._random.uniform(low, high):.5g}")

    def magnitude(self, low, high):
        """As `between`, with every order of magnitude as likely."""
        return float(f"{math.exp(self._random.uniform(math.log(low), math.log(high))):.5g}")

    def sometimes(self, probability, low, high):
        """A number, or else an empty cell."""
        return self.between(low, high) if self.chance(probability) else None

    def maybe(self, probability, value):
        """`value`, or else an empty cell."""
        return value if self.chance(probability) else None

    def pick(self, options):
        return self._random.choice(list(options))

    def weighted(self, weights):
        """One of the keys of `weights`."""
        return self._random.choices(list(weights), list(weights.values()))[0]

    def shuffled(self, options):
        options = list(options)
        return self._random.sample(options, len(options))
