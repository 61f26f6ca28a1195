"""Time hetiv and its peers side by side: ``python -m tests.benchmarks [name ...]``.

Each ``case_<name>.py`` has a TITLE, a PEER, a TARGET (how many times faster), a TOLERANCE within
which the answers agree (None where the estimators differ) and ``setup()``, which returns two
functions. Each goes from a DataFrame to an array of estimates and standard errors. A function that
runs another program returns that array and the seconds that the program measured.
"""

import importlib
import os
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np

REPEATS, SECONDS = 7, 20  # each side runs up to this often, or until it has taken this long


def timed(function):
    start = time.perf_counter()
    answer = function()
    return answer if isinstance(answer, tuple) else (answer, time.perf_counter() - start)


def peak_megabytes(function):
    """What Python and numpy allocate beyond the data; compiled code's own memory is not seen."""
    tracemalloc.start()
    answer = function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.nan if isinstance(answer, tuple) else peak / 1e6


def in_words(ratio):
    return f"{ratio:.3g}× faster" if ratio >= 1 else f"{1 / ratio:.3g}× the time"


def run(name):
    case = importlib.import_module(f"tests.benchmarks.case_{name}")
    sides = case.setup()
    answers, first = zip(*map(timed, sides), strict=True)  # also warms both
    if case.TOLERANCE is not None:
        np.testing.assert_allclose(*answers, rtol=case.TOLERANCE)
    times = [[seconds] if seconds > SECONDS else [] for seconds in first]
    for _ in range(REPEATS):
        for side, own in zip(sides, times, strict=True):
            own += [timed(side)[1]] if sum(own) < SECONDS else []
    ours, peer = map(np.median, times)
    memory = [peak_megabytes(sides[0]), peak_megabytes(sides[1]) if peer < 10 else np.nan]
    speed = in_words(peer / ours)
    if case.TARGET is not None:
        verdict = "met" if peer / ours >= case.TARGET else "MISSED"
        speed += f"; target {in_words(case.TARGET)}: {verdict}"
    agreement = "not comparable" if case.TOLERANCE is None else f"agree to {case.TOLERANCE:g}"
    print(f"{case.TITLE}\n  against {case.PEER}; answers {agreement}")
    print(f"  {ours:.3f} s against {peer:.3f} s: {speed}")
    sizes = ["unmeasured" if np.isnan(size) else f"{size:,.0f} MB" for size in memory]
    print(f"  peak memory {sizes[0]} against {sizes[1]}")
    if size := getattr(sides[0], "column_bytes", None):
        print(f"  that is {memory[0] * 1e6 / size:.1f}× the columns used")


def main(names):
    if os.environ.get("HETIV_BENCHMARK"):
        return run(*names)
    known = sorted(path.stem[5:] for path in Path(__file__).parent.glob("case_*.py"))
    if set(names) - set(known):
        return f"Choose from: {', '.join(known)}"
    environment = os.environ | {"HETIV_BENCHMARK": "1"}
    commands = [[sys.executable, "-m", "tests.benchmarks", name] for name in names or known]
    return max([subprocess.call(command, env=environment) for command in commands])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
