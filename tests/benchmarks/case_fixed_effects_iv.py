from tests.benchmarks.stores import fixed_effects_iv, ours, stores

TITLE = "Fixed-effects IV with week effects, 5,000 stores × 220 weeks, 10% of rows missing"
PEER = "pyfixest's fixed-effects IV, clustered"
TARGET = 3
TOLERANCE = 1e-6


def setup():
    data = stores()
    return ours("y ~ [x ~ z] + C(time) | het(unit, 1)", data), fixed_effects_iv(data)
