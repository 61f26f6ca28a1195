import pandas as pd

from tests.benchmarks.stores import ours, stores

TITLE = "Per-cluster IV, 5,000 units × 50 periods and one unit of 50,000"
PEER = "itself on 6,000 × 50, as many rows"
TARGET = None
TOLERANCE = None


def setup():
    formula, long = "y ~ [x ~ z] | het(unit)", stores(1, 50_000).assign(unit=0)
    return ours(formula, pd.concat([long, stores(5000, 50)])), ours(formula, stores(6000, 50))
