"""The paper's filter for a car's four states, written out in plain floats.

A step runs once in 50 ms, from cold caches, and a call into NumPy then costs more than all of this
arithmetic. The results are those of `smc.ekf`, but for rounding. Nothing here changes its arguments.
"""

from collections.abc import Iterable, Sequence

from smc.checks import LARGEST, Matrix
from smc.messages import Measurement
from smc.models import wrap

Rows = list[list[float]]
Reading = tuple[int, float, float]  # of one state alone: its index, the value and the variance

_LOWEST = -LARGEST
_ROWS = [[float(row == column) for column in range(4)] for row in range(4)]
_AXES = {tuple(row): axis for axis, row in enumerate(_ROWS)}


def floats(matrix: Iterable[Iterable[float]]) -> Rows:
    """A copy that holds no integer and none of NumPy's numbers."""
    return [[*map(float, row)] for row in matrix]


def readings(measurement: Measurement, least: float = 1 / LARGEST) -> list[Reading] | None:
    """A measurement's rows, if they are independent and each reads one of four states alone.

    One that has them would pass `Measurement.check`, and has no variance below `least`.
    """
    C, V, y = measurement.C, measurement.V, measurement.y
    found, count = [], len(y)
    if not len(C) == len(V) == count:
        return None
    for row, noise in enumerate(V):
        axis = _AXES.get(tuple(C[row]))
        if axis is None or not len(noise) == count == tuple(noise).count(0.0) + 1:
            return None
        if not (least <= (variance := noise[row]) < LARGEST and _LOWEST < (value := y[row]) < LARGEST):
            return None
        found.append((axis, float(value), float(variance)))
    return found


def direct_measurement(rows: list[Reading]) -> Measurement:
    """Independent measurements of single axes of the state, each given as axis, value and variance."""
    C, V, y = [], [], []
    for index, (axis, value, variance) in enumerate(rows):
        C.append(_ROWS[axis])
        V.append([0.0] * len(rows))
        V[index][index] = variance
        y.append(value)
    return Measurement(C, V, y)


def predicted(P: Matrix, F: Matrix, Q: Matrix) -> Rows:
    """F P Fᵀ + Q (3), for a built-in model's F, which is the identity but for five entries."""
    (_, _, a, b), (_, _, c, d), (_, _, _, e), _ = F
    (xx, xy, xh, xv), (_, yy, yh, yv), (_, _, hh, hv), (_, _, _, vv) = P
    xx, xy, yy = xx + a * xh + b * xv, xy + a * yh + b * yv, yy + c * yh + d * yv  # F P
    xh, xv = xh + a * hh + b * hv, xv + a * hv + b * vv
    yh, yv = yh + c * hh + d * hv, yv + c * hv + d * vv
    hh, hv = hh + e * hv, hv + e * vv
    xx, xy, yy = xx + a * xh + b * xv, xy + c * xh + d * xv, yy + c * yh + d * yv  # times Fᵀ
    xh, yh, hh = xh + e * xv, yh + e * yv, hh + e * hv
    x, y, h, v = Q
    xy, xh, xv, yh, yv, hv = xy + x[1], xh + x[2], xv + x[3], yh + y[2], yv + y[3], hv + h[3]
    xx, yy, hh, vv = xx + x[0], yy + y[1], hh + h[2], vv + v[3]
    return [[xx, xy, xh, xv], [xy, yy, yh, yv], [xh, yh, hh, hv], [xv, yv, hv, vv]]


def updated(
    prior: list[float], P: Rows, read: Iterable[Reading], angles: Sequence[int]
) -> tuple[list[float], Rows]:
    """(4) and (5), one reading at a time."""
    state = prior.copy()
    for axis, value, variance in read:
        if axis in angles:
            value = prior[axis] + wrap(value - prior[axis])
        px, py, ph, pv = own = P[axis]
        residual, total = value - state[axis], own[axis] + variance
        kx, ky, kh, kv = px / total, py / total, ph / total, pv / total
        x, y, h, v = state
        state = [x + kx * residual, y + ky * residual, h + kh * residual, v + kv * residual]
        (xx, xy, xh, xv), (_, yy, yh, yv), (_, _, hh, hv), (_, _, _, vv) = P
        xy, xh, xv = xy - kx * py, xh - kx * ph, xv - kx * pv
        yh, yv, hv = yh - ky * ph, yv - ky * pv, hv - kh * pv
        P = [
            [xx - kx * px, xy, xh, xv],
            [xy, yy - ky * py, yh, yv],
            [xh, yh, hh - kh * ph, hv],
            [xv, yv, hv, vv - kv * pv],
        ]
        # As in Joseph's form, this axis's own entries come from no difference, which could cancel.
        P[axis] = [kx * variance, ky * variance, kh * variance, kv * variance]
        P[0][axis], P[1][axis], P[2][axis], P[3][axis] = P[axis]
    for axis in angles:
        state[axis] = wrap(state[axis])
    return state, P
