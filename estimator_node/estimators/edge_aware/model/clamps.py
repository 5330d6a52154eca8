"""Linearise the clamps over the filter's uncertainty, not at its estimate.

A clamp moves a charge of about a·max(0, u), where u is its forward voltage. The filter knows u
only as a Gaussian, often wider than its distance from zero. A plain Jacobian would then be sure
that the diode conducts, or sure that it does not. The moments of max(0, u) say what is known.
"""

import math

from estimator_node.estimators.base import Floats
from estimator_node.estimators.edge_aware.setup import const
from estimator_node.kernels import Records, kernel


@kernel
def soften_clamps(modules: Records, x: Floats) -> None:
    """Shift the voltages by the mean, and leave each clamp's slope and variance for `propagate`."""
    for j in range(len(modules) - 1):
        top, bottom = modules[j], modules[j + 1]
        top.clamp_variance = (const.CLAMP_SURE_CHARGE_ERROR * top.clamp_coulomb) ** 2
        top.clamp_error_a = const.CLAMP_CURRENT_ERROR * top.clamp_a
        if top.clamp_coulomb_per_v > 0:
            pair_f = 1 / (top.per_farad + bottom.per_farad)
            a = top.clamp_coulomb_per_v * pair_f / (pair_f + top.clamp_coulomb_per_v)
            spread_v = const.CLAMP_SPREAD_SHARE * top.apart_std_v
            z, tail = abs(top.forward_v) / spread_v, 0.0
            reached_v = max(min(top.forward_v, 0.0) + const.SURE_SIGN_DEVIATIONS * spread_v, 0.0)
            top.clamp_error_a += const.SURE_SIGN_DEVIATIONS * reached_v * top.clamp_a_per_v
            if z < const.CLAMP_SURE_DEVIATIONS:
                tail = math.erfc(z / math.sqrt(2)) / 2
                # Over σ and σ²: E[max(0, u)] − max(0, E[u]), and the variance beyond the slope.
                extra = math.exp(-z * z / 2) / math.sqrt(2 * math.pi) - z * tail
                left = tail - z * extra - extra**2 - tail**2
                x[j] += a * spread_v * extra * top.per_farad
                x[j + 1] -= a * spread_v * extra * bottom.per_farad
                top.clamp_variance = (const.CLAMP_CHARGE_ERROR * top.clamp_coulomb) ** 2
                top.clamp_variance += (
                    a * (a + const.CLAMP_LASTING_FACTOR * pair_f) * spread_v**2 * left
                )
            top.clamp_coulomb_per_v = (
                const.CLAMP_SLOPE_SHARE * a * (1 - tail if top.forward_v > 0 else tail)
            )
