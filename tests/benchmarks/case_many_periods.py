from tests.benchmarks.stores import PER_CLUSTER, ours, stores

TITLE = "Per-cluster IV with period effects, 50 units × 5,000 periods"
PEER = "itself on 1,000 × 250, as many rows"
TARGET = None
TOLERANCE = None


def setup():
    return ours(PER_CLUSTER, stores(50, 5000)), ours(PER_CLUSTER, stores(1000, 250))
