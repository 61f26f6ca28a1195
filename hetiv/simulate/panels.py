"""Building blocks of simulated panels. Arrays are (units, periods)."""

from typing import Any

import numpy as np
import pandas as pd

from hetiv.errors import check_count
from hetiv.linalg.segments import Floats


def panel_shape(n_units: int, n_periods: int) -> tuple[int, int]:
    """Check a design's size."""
    check_count("n_units", n_units)
    check_count("n_periods", n_periods)
    return n_units, n_periods


def long_frame(**columns: Floats) -> pd.DataFrame:
    """Stack arrays that broadcast to (units, periods), with `unit` and `time` counted from 1."""
    shape = np.broadcast_shapes(*(values.shape for values in columns.values()))
    unit, time = np.indices(shape) + 1
    named: dict[str, Any] = {"unit": unit, "time": time, **columns}
    return pd.DataFrame({name: np.broadcast_to(v, shape).flatten() for name, v in named.items()})


def autoregress(shocks: Floats, coefficient: float | Floats) -> Floats:
    """Return yₜ = coefficient · yₜ₋₁ + shockₜ along the last axis, from the first shock on."""
    series = shocks.copy()
    for t in range(1, series.shape[-1]):
        series[..., t] += coefficient * series[..., t - 1]
    return series


def stationary_ar1(generator: np.random.Generator, shape: tuple[int, ...], rho: float) -> Floats:
    """Return normal AR(1) series of variance one."""
    shocks = generator.standard_normal(shape)
    shocks[..., 1:] *= np.sqrt(1 - rho**2)
    return autoregress(shocks, rho)
