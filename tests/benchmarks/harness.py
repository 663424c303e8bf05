"""Timing, memory and the table, for the speed_*.py scripts.

Each script has a generator `comparisons()` of `Comparison` rows, asserts that our answers agree
with the peer's before it yields, and ends with `if __name__ == "__main__": report(comparisons())`.
"""

import json
import os
import subprocess
import sys
import time
import tracemalloc
import warnings
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from threadpoolctl import threadpool_limits

ROOT = Path(__file__).resolve().parents[2]
DATA = ROOT.parent / "shared" / "data"
OLD_NUMPY_PEERS = ["numpy<2", "particles"]
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"], "1")


@dataclass
class Comparison:
    """Our time beside a peer's. The ratio is the peer's time over ours, so higher is better."""

    work: str
    peer: str
    seconds: float
    peer_seconds: float
    megabytes: float | None = None
    peer_megabytes: float | None = None
    note: str = ""

    def row(self):
        ratio = self.peer_seconds / self.seconds
        sizes = [
            f"{size:.3g}" for size in (self.megabytes, self.peer_megabytes) if size is not None
        ]
        times = [_duration(self.seconds), _duration(self.peer_seconds)]
        shown = f"{ratio:,.0f}x" if ratio >= 10 else f"{ratio:.2g}x"
        cells = [self.work, self.peer, *times, shown, " / ".join(sizes), self.note]
        return f"| {' | '.join(cells)} |"


def best_time(function, repeats=5, budget=3.0):
    """Return the least wall time of up to `repeats` calls, stopping after `budget` seconds."""
    times = []
    while len(times) < repeats and sum(times) < budget:
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def best_times(*functions, repeats=15, budget=12.0):
    """Return each function's least time. They take turns, so that a busy spell slows them all."""
    rounds = []
    while len(rounds) < repeats and (len(rounds) < 3 or sum(map(sum, rounds)) < budget):
        rounds.append([best_time(function, 3, budget=0.1) for function in functions])
    return [min(times) for times in zip(*rounds, strict=True)]


def on_two_cores(work, run):
    """Time `run(n_jobs)` with two jobs against one."""
    return Comparison(work, "one core", *best_times(lambda: run(2), lambda: run(1), budget=20))


def peak_megabytes(function):
    """Return the most memory that one call holds at once, in Python objects and NumPy arrays."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def compare(work, peer, ours, theirs, *, memory=True, note=""):
    """Time two functions of no arguments, and measure their memory."""
    sizes = [peak_megabytes(function) if memory else None for function in (ours, theirs)]
    return Comparison(work, peer, *best_times(ours, theirs), *sizes, note)


def run_peer(script, *arguments):
    """Run a script from this folder among the peers, and return the JSON on its last line."""
    command = [peer_python(), str(Path(__file__).with_name(script)), *map(str, arguments)]
    done = subprocess.run(command, check=True, stdout=subprocess.PIPE, env=os.environ | ONE_THREAD)
    return json.loads(done.stdout.splitlines()[-1])


@cache
def peer_python():
    """Return SKSSM_PEER_PYTHON, or else make an environment for the peers that need NumPy 1."""
    if given := os.environ.get("SKSSM_PEER_PYTHON"):
        return given
    folder = ROOT / ".venv-peers"
    python = str(folder / ("Scripts" if os.name == "nt" else "bin") / "python")
    if not folder.exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    subprocess.run([python, "-m", "pip", "install", "-q", *OLD_NUMPY_PEERS], check=True)
    return python


def report(comparisons):
    """Print the comparisons as a Markdown table, with BLAS held to one thread."""
    print("| Work | Peer | skssm | Peer's time | Ratio | Peak MB, ours / peer's | Note |")
    print("|---|---|--:|--:|--:|--:|---|")
    # Records chosen for their size need not suit the model.
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=UserWarning):
        for comparison in comparisons:
            print(comparison.row(), flush=True)


def _duration(seconds):
    if seconds < 0.9995e-3:
        return f"{1e6 * seconds:.3g} µs"
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"
