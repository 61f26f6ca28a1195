from tests.benchmarks.stores import PER_CLUSTER, ours, stores

TITLE = "Per-cluster IV with week effects, 50,000 stores × 220 weeks"
PEER = "itself on 5,000 stores"
TARGET = 1 / 13
TOLERANCE = None


def setup():
    return ours(PER_CLUSTER, stores(50_000)), ours(PER_CLUSTER, stores())
