"""Designs for per-cluster IV."""

import numpy as np

from hetiv.simulate.panels import long_frame, panel_shape, stationary_ar1
from hetiv.simulate.simulated import Simulated


def per_cluster_iv(
    n_units: int = 250, n_periods: int = 250, *, correlated: bool = True, seed: int = 0
) -> Simulated:
    """Draw from Bates and Kim's simulation, in which the mean slope is 1.

    x = z + u and y = (1 + d)x + α + u + noise, with u = α + 0.2w + 0.32v.

    Parameters
    ----------
    n_units, n_periods : int
    correlated : bool
        Whether the slope d sets the SD exp(d) of z and v and is correlated with α, which biases
        fixed-effects IV. Otherwise an independent draw sets the SD of z, and v has SD 1.
    seed : int

    Examples
    --------
    >>> per_cluster_iv(3, 2).data.shape
    (6, 5)
    """
    generator, shape = np.random.default_rng(seed), panel_shape(n_units, n_periods)
    first, second, other, w = generator.standard_normal((4, n_units, 1))
    level, linked = 0.4 * first, 0.25 * (0.5 * first + np.sqrt(0.75) * second)
    slope = 1 + (linked if correlated else 0.25 * other)
    z, v, noise = generator.standard_normal((3, *shape))
    z *= np.exp(linked)
    u = level + 0.2 * w + 0.32 * v * (np.exp(linked) if correlated else 1)
    y = slope * (z + u) + level + u + np.sqrt(1 + 1.1) * noise
    data = long_frame(y=y, x=z + u, z=z)
    return Simulated(data, {"x": 1.0}, "y ~ [x ~ z] | het(unit)", {"time": "time"})


def common_price_shock(
    n_units: int = 50,
    n_periods: int = 60,
    *,
    shock_sd: float = 5.0,
    persistence: float = 0.9,
    slope_sd: float = 0.25,
    seed: int = 0,
) -> Simulated:
    """Draw a panel whose endogenous regressor moves together in all units, as prices do.

    With slopes 1 + dᵢ and gᵢ ~ N(1, 0.2²): z = exp(dᵢ)a₁, x = unit effect + gᵢz + common shock +
    0.5a₂, and y = unit effect + (1 + dᵢ)x + period effect + 0.5a₂ + 2a₃. Here the error in the
    period effects dominates that of the mean slope, which is 1.

    Parameters
    ----------
    n_units, n_periods : int
    shock_sd : float
        The SD of the common shock.
    persistence : float
        The AR(1) coefficient of the a's, which have variance one.
    slope_sd : float
        The SD of d.
    seed : int

    Examples
    --------
    >>> common_price_shock().formula
    'y ~ [x ~ z] + C(time) | het(unit)'
    """
    generator, shape = np.random.default_rng(seed), panel_shape(n_units, n_periods)
    d, g, x_level, y_level = generator.standard_normal((4, n_units, 1))
    shock, period_effect = generator.standard_normal((2, 1, n_periods))
    a1, a2, a3 = stationary_ar1(generator, (3, *shape), persistence)
    z = np.exp(slope_sd * d) * a1
    x = x_level + (1 + 0.2 * g) * z + shock_sd * shock + 0.5 * a2
    y = y_level + (1 + slope_sd * d) * x + period_effect + 0.5 * a2 + 2 * a3
    formula = "y ~ [x ~ z] + C(time) | het(unit)"
    return Simulated(long_frame(y=y, x=x, z=z), {"x": 1.0}, formula, {"time": "time"})
