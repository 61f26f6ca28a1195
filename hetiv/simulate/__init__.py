"""The papers' simulation designs, and a Monte Carlo runner."""

from hetiv.simulate.instruments import common_price_shock, per_cluster_iv
from hetiv.simulate.runner import MonteCarloResults, monte_carlo
from hetiv.simulate.simulated import Simulated

__all__ = [
    "MonteCarloResults",
    "Simulated",
    "common_price_shock",
    "monte_carlo",
    "per_cluster_iv",
]
