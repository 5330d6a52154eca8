"""Linearise the clamps over the filter's uncertainty, not at its estimate.

A clamp moves a charge of about a·max(0, u), where u is its forward voltage. The filter knows u
only as a Gaussian, often wider than its distance from zero. A plain Jacobian would then be sure
that the diode conducts, or sure that it does not. The moments of max(0, u) say what is known.
"""

import math

from estimator_node.estimators.base import Floats
from estimator_node.kernels import Records, kernel

# Neither u's Gaussian shape nor the white noise below is exact. These four allow for it. They
# sit in a broad optimum on random converters.
_SPREAD_SHARE = 0.85
_SLOPE_SHARE = 0.75
_LASTING = 2.0
_CHARGE_ERROR = 0.7
_SURE = 4.0
"""In standard deviations of u. Past it, the diode's state is known."""
_SURE_CHARGE_ERROR = 0.3
"""Then only the clamp's inductance and resistance are in doubt."""
_CURRENT_ERROR, _CURRENT_REACH = 0.5, 2.0
"""How far a clamp's current may be off: a share of itself, and what so many σ of u would drive."""


@kernel
def soften_clamps(modules: Records, x: Floats) -> None:
    """Shift the voltages by the mean, and leave each clamp's slope and variance for `propagate`."""
    for j in range(len(modules) - 1):
        top, bottom = modules[j], modules[j + 1]
        top.clamp_variance = (_SURE_CHARGE_ERROR * top.clamp_coulomb) ** 2
        top.clamp_doubt_a = _CURRENT_ERROR * top.clamp_a
        if top.clamp_coulomb_per_v > 0:
            pair_f = 1 / (top.per_farad + bottom.per_farad)
            a = top.clamp_coulomb_per_v * pair_f / (pair_f + top.clamp_coulomb_per_v)
            spread_v = _SPREAD_SHARE * top.apart_std_v
            z, tail = abs(top.forward_v) / spread_v, 0.0
            reached_v = max(min(top.forward_v, 0.0) + _CURRENT_REACH * spread_v, 0.0)
            top.clamp_doubt_a += _CURRENT_REACH * reached_v * top.clamp_a_per_v
            if z < _SURE:
                tail = math.erfc(z / math.sqrt(2)) / 2
                # Over σ and σ²: E[max(0, u)] − max(0, E[u]), and the variance beyond the slope.
                extra = math.exp(-z * z / 2) / math.sqrt(2 * math.pi) - z * tail
                left = tail - z * extra - extra**2 - tail**2
                x[j] += a * spread_v * extra * top.per_farad
                x[j + 1] -= a * spread_v * extra * bottom.per_farad
                top.clamp_variance = (_CHARGE_ERROR * top.clamp_coulomb) ** 2
                top.clamp_variance += a * (a + _LASTING * pair_f) * spread_v**2 * left
            top.clamp_coulomb_per_v = _SLOPE_SHARE * a * (1 - tail if top.forward_v > 0 else tail)
