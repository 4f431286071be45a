"""The normal's Mills ratio, in arithmetic that vectorizes."""

import numpy as np
from scipy.special import erfcx

from bayesmap.linalg.compiler import inlined

_MIDDLE, _DEGREE = 5.0, 19


def _series() -> tuple[float, ...]:
    """(x + m) times the ratio is nearly a polynomial in (x - m) / (x + m) (Shepherd and Laframboise 1981)."""

    def scaled(t: np.ndarray) -> np.ndarray:
        x = _MIDDLE * (1 + t) / (1 - t)
        return (x + _MIDDLE) * np.sqrt(np.pi / 2) * erfcx(x / np.sqrt(2))

    series = np.polynomial.Chebyshev.interpolate(scaled, _DEGREE).convert(kind=np.polynomial.Polynomial)
    return tuple(map(float, series.coef[::-1]))


_ODD, _EVEN = _series()[::2], _series()[1::2]  # Short loops are unrolled.


@inlined
def mills_ratio(x: float) -> float:
    """The upper tail over the density, for x >= 0."""
    inverse, odd, even = 1 / (x + _MIDDLE), 0.0, 0.0
    t = 1 - 2 * _MIDDLE * inverse
    for coefficient in _ODD:
        odd = odd * t**2 + coefficient
    for coefficient in _EVEN:
        even = even * t**2 + coefficient
    return (odd * t + even) * inverse
