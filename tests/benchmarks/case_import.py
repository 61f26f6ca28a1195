import subprocess
import sys

TITLE = "import hetiv"
PEER = "importing pandas, scipy.linalg and formulaic"
TARGET = 1 / 1.3
TOLERANCE = None


def importing(modules):
    code = f"import time; t = time.perf_counter(); import {modules}; print(time.perf_counter() - t)"
    return lambda: (None, float(subprocess.check_output([sys.executable, "-c", code])))


def setup():
    return importing("hetiv"), importing("pandas, scipy.linalg, formulaic")
