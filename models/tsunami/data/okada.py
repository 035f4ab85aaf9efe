"""Uplift of the surface of an elastic half-space above a rectangular fault.

Y. Okada (1985), Surface deformation due to shear and tensile faults in a half-space,
Bull. Seismol. Soc. Am. 75, 1135-1154. The one-letter names are his.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .projection import Array

_ELASTICITY = 0.5  # μ / (λ + μ) at Poisson's ratio 1/4


class Patch(NamedTuple):
    """A rectangle of uniform slip, in metres and degrees, placed by the middle of its top edge.

    Strike runs clockwise from the y axis, the patch dips to the right of it, and a rake of 90°
    is a thrust.
    """

    x: float
    y: float
    top_depth: float
    strike: float
    dip: float
    rake: float
    length: float
    width: float
    slip: float


def uplift(patch: Patch, x: ArrayLike, y: ArrayLike) -> Array:
    """The vertical displacement, in metres, at points of the surface."""
    strike, dip, rake = np.radians([patch.strike, patch.dip, patch.rake])
    sin, cos = math.sin(dip), math.cos(dip)
    east, north = np.asarray(x, float) - patch.x, np.asarray(y, float) - patch.y
    along = east * math.sin(strike) + north * math.cos(strike)
    left = north * math.sin(strike) - east * math.cos(strike)
    # Burying the patch a hair deeper keeps the formulas finite on the trace of a surface rupture.
    depth = max(patch.top_depth, 1e-6 * patch.width)
    eta_top, q = left * cos + depth * sin, left * sin - depth * cos

    total = np.zeros(along.shape)
    for xi, xi_sign in (along + patch.length / 2, 1), (along - patch.length / 2, -1):
        for down_dip, eta_sign in (patch.width, 1), (0.0, -1):
            strike_slip, dip_slip = _corner(
                xi, eta_top + down_dip, q, depth + down_dip * sin, sin, cos
            )
            total += xi_sign * eta_sign * (math.cos(rake) * strike_slip + math.sin(rake) * dip_slip)
    return -patch.slip / (2 * math.pi) * total


def _corner(
    xi: Array, eta: Array, q: Array, d: float, sin: float, cos: float
) -> tuple[Array, Array]:
    """One corner's term of u_z for strike slip and for dip slip; `d` is the corner's depth."""
    x_squared = xi**2 + q**2
    r = np.sqrt(x_squared + eta**2)
    r_eta, r_xi = _sum_with_radius(r, eta, x_squared), _sum_with_radius(r, xi, eta**2 + q**2)
    if abs(cos) < 1e-7:
        i4, i5_cos = -_ELASTICITY * q / (r + d), 0.0 * q
    else:
        x = np.sqrt(x_squared)
        i4 = _ELASTICITY / cos * (np.log(r + d) - sin * np.log(r_eta))
        i5_cos = (
            2 * _ELASTICITY * _arctan(eta * (x + q * cos) + x * (r + x) * sin, xi * (r + x) * cos)
        )
    strike_slip = d * q / (r * r_eta) + q * sin / r_eta + i4 * sin
    dip_slip = d * q / (r * r_xi) + sin * (_arctan(xi * eta, q * r) - i5_cos)
    return strike_slip, dip_slip


def _sum_with_radius(r: Array, part: Array, rest_squared: Array) -> Array:
    """r + part, where r² = part² + rest², without cancellation when part is close to -r."""
    larger = r + np.abs(part)
    return np.where(part >= 0, larger, rest_squared / larger)


def _arctan(top: Array, bottom: Array) -> Array:
    """arctan(top / bottom), and zero where bottom is, as Okada prescribes."""
    return np.arctan2(top * np.sign(bottom), np.abs(bottom))
