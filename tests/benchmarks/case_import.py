import compileall
import subprocess
import sys

import hetiv

TITLE = "import hetiv, and load fit and table"
PEER = "importing pandas, scipy.linalg and formulaic"
TARGET = 1 / 1.3
TOLERANCE = None


def importing(modules):
    code = f"import time; t = time.perf_counter(); import {modules}; print(time.perf_counter() - t)"
    return lambda: (None, float(subprocess.check_output([sys.executable, "-c", code])))


def setup():
    compileall.compile_dir(hetiv.__path__[0], quiet=1)  # as pip does, and did for the others
    return importing("hetiv; hetiv.fit; hetiv.table"), importing("pandas, scipy.linalg, formulaic")
