import hetiv
from tests.benchmarks.stores import PER_CLUSTER, ours

TITLE = "Per-cluster IV with period effects, 200,000 units × 8 periods"
PEER = "itself on 5,000 × 320, as many rows"
TARGET = None
TOLERANCE = None


def setup():
    simulated = hetiv.simulate.common_price_shock
    return ours(PER_CLUSTER, simulated(200_000, 8).data), ours(
        PER_CLUSTER, simulated(5000, 320).data
    )
