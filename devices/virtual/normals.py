"""Gaussian noise for the emulated sensors, which draw some two thousand numbers a second."""

from collections.abc import Iterator
from itertools import chain
from math import cos, log, sin, sqrt, tau
from random import Random


class Normals(Random):
    """`Random`'s own `gauss` numbers, made in batches at half the cost.

    It draws ahead, so any other kind of number matches `Random`'s only before the first `gauss`.
    """

    def __init__(self, seed: str) -> None:
        super().__init__(seed)
        self._normals = chain.from_iterable(self._batches())

    def gauss(self, mu: float = 0.0, sigma: float = 1.0) -> float:
        return mu + next(self._normals) * sigma

    def _batches(self) -> Iterator[list[float]]:
        uniform = self.random
        while True:
            batch: list[float] = []
            for _ in range(64):  # Box and Muller's pairs
                angle, radius = uniform() * tau, sqrt(-2.0 * log(1.0 - uniform()))
                batch += cos(angle) * radius, sin(angle) * radius
            yield batch
