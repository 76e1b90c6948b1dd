"""Symmetric 4 × 4 matrices, factored in plain floats: a call into LAPACK takes several times as long.

Each function reads the lower triangle, and gives None unless the matrix is clearly positive definite. The
caller's general method then decides.
"""

from collections.abc import Sequence

_Matrix = Sequence[Sequence[float]]
_Factors = tuple[float, float, float, float, float, float, float, float, float, float]

_SMALLEST, _LARGEST = 1e-20, 1e20
_KEPT = 1e-6
"""The least share of a diagonal entry that its pivot must keep."""


def factors(matrix: _Matrix) -> _Factors | None:
    """LDLᵀ: the four pivots, and then what is below L's diagonal, row by row."""
    (aa, _, _, _), (ba, bb, _, _), (ca, cb, cc, _), (da, db, dc, dd) = matrix
    if not _SMALLEST < aa < _LARGEST:
        return None
    u, v, w = ba / aa, ca / aa, da / aa
    b, cb, db = bb - u * ba, cb - v * ba, db - w * ba
    if not _SMALLEST + _KEPT * bb < b < _LARGEST:
        return None
    x, y = cb / b, db / b
    c, dc = cc - v * ca - x * cb, dc - w * ca - y * cb
    if not _SMALLEST + _KEPT * cc < c < _LARGEST:
        return None
    z = dc / c
    d = dd - w * da - y * db - z * dc
    return (aa, b, c, d, u, v, x, w, y, z) if _SMALLEST + _KEPT * dd < d < _LARGEST else None


def inverse(matrix: _Matrix) -> list[float] | None:
    """Its sixteen entries, by Takahashi's recursion from the last row up."""
    if (found := factors(matrix)) is None:
        return None
    a, b, c, d, u, v, x, w, y, z = found
    dd = 1 / d
    cd = -z * dd
    cc = 1 / c - z * cd
    bd, bc = -x * cd - y * dd, -x * cc - y * cd
    bb = 1 / b - x * bc - y * bd
    ad, ac, ab = -u * bd - v * cd - w * dd, -u * bc - v * cc - w * cd, -u * bb - v * bc - w * bd
    aa = 1 / a - u * ab - v * ac - w * ad
    return [aa, ab, ac, ad, ab, bb, bc, bd, ac, bc, cc, cd, ad, bd, cd, dd]
