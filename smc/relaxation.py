"""The covering knapsack's linear relaxation, by a dual simplex that takes new rows without starting over.

It is written out here because a Raspberry Pi has no SciPy, and because with a handful of rows a call into a
general solver costs more than the whole solution.
"""

import numpy as np

from smc.checks import Array

_TOLERANCE = 1e-9
_MOST_PIVOTS = 60
"""For each call of `tighten`, which bounds the effort."""


class Relaxation:
    """min cᵀx over 0 ≤ x ≤ 1, subject to the rows given so far. Each row adds a surplus variable."""

    def __init__(self, costs: Array) -> None:
        self._count = len(costs)
        self._costs = costs
        self._tableau = np.zeros((0, len(costs)))
        self._basis = np.zeros(0, dtype=np.intp)
        self._reduced = costs.copy()
        self._point = np.zeros(len(costs))
        self._upper = np.ones(len(costs))
        self._direction = np.ones(len(costs))  # +1 at the lower bound, −1 at the upper, 0 in the basis
        self._solved = True

    @property
    def solution(self) -> Array:
        return self._point[: self._count].clip(0.0, 1.0)

    @property
    def lower_bound(self) -> float:
        """No cover costs less."""
        return float(self._costs.dot(self._point[: self._count])) if self._solved else -np.inf

    @property
    def regrets(self) -> Array:
        """For each item, the least that a cover costs above the bound if it decides that item otherwise."""
        return np.abs(self._reduced[: self._count])

    def tighten(self, values: Array, demand: Array) -> None:
        """Add the rows `values · x ≥ demand`, and solve again."""
        wanted = demand > 0
        self._append(np.minimum(values[wanted] / demand[wanted, None], 1.0))
        for _ in range(_MOST_PIVOTS):
            basic = self._point[self._basis]
            excess = np.maximum(-basic, basic - self._upper[self._basis])
            self._solved = bool(excess.max(initial=0.0) < _TOLERANCE)
            if self._solved or not self._pivot(int(excess.argmax()), float(excess.max())):
                return

    def _append(self, rows: Array) -> None:
        (old, width), new = self._tableau.shape, len(rows)
        tableau = np.zeros((old + new, width + new))
        tableau[:old, :width], tableau[old:, : self._count], tableau[old:, width:] = (
            self._tableau,
            -rows,
            np.eye(new),
        )
        tableau[old:] -= tableau[old:, self._basis].dot(tableau[:old])
        self._tableau = tableau
        self._basis = np.concatenate([self._basis, np.arange(width, width + new)])
        self._point = np.concatenate([self._point, rows.dot(self._point[: self._count]) - 1.0])
        self._upper = np.concatenate([self._upper, np.full(new, self._count + 1.0)])
        self._reduced = np.concatenate([self._reduced, np.zeros(new)])
        self._direction = np.concatenate([self._direction, np.zeros(new)])

    def _pivot(self, row: int, excess: float) -> bool:
        """Bring one basic variable back to its bound, flipping the items that do so most cheaply."""
        tableau, point, direction, leaving = self._tableau, self._point, self._direction, self._basis[row]
        too_low = point[leaving] < 0
        relief = tableau[row] * (-direction if too_low else direction)
        helpful = (relief > _TOLERANCE).nonzero()[0]
        order = helpful[(np.abs(self._reduced[helpful]) / relief[helpful]).argsort()]
        enough = int((relief[order] * self._upper[order]).cumsum().searchsorted(excess - _TOLERANCE / 2))
        if enough == len(order):
            return False
        flipped, entering = order[:enough], order[enough]
        if enough:
            change = direction[flipped] * self._upper[flipped]
            point[flipped] += change
            point[self._basis] -= tableau[:, flipped].dot(change)
            direction[flipped] *= -1

        column, pivot_row = tableau[:, entering].copy(), tableau[row] / tableau[row, entering]
        move = (point[leaving] - (0.0 if too_low else self._upper[leaving])) / column[row]
        point[self._basis] -= move * column
        point[entering] += move
        self._reduced -= self._reduced[entering] * pivot_row
        tableau -= column[:, None] * pivot_row
        tableau[row], self._basis[row] = pivot_row, entering
        direction[entering], direction[leaving] = 0.0, 1.0 if too_low else -1.0
        return True
