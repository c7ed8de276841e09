"""Timing side by side, and the tables that the run prints."""

import platform
import time
from collections import defaultdict
from importlib.metadata import version
from pathlib import Path

RATIOS = "job | peer | ours | peer's | ratio | target"
tables = defaultdict(list)


def seconds(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def duration(value):
    unit, size = (
        ("s", 1) if value >= 0.9995 else ("ms", 1e-3) if value >= 0.9995e-3 else ("µs", 1e-6)
    )
    return f"{value / size:.3g} {unit}"


def race(benchmark, ours, peers, rounds, summary=min):
    """Return the best time of ours and of each peer, or another summary of their rounds.

    They take turns, so that a busy spell slows all alike, and each runs warm.
    """
    times = defaultdict(list)

    def run_peers():
        for name, peer in peers.items():
            first = seconds(peer)
            times[name] += [first, seconds(peer)] if first < 1 else [first]
        ours()

    benchmark.pedantic(ours, setup=run_peers, rounds=rounds)
    theirs = {name: summary(values) for name, values in times.items()}
    benchmark.extra_info.update(theirs)
    return summary(benchmark.stats.stats.data if benchmark.stats else [seconds(ours)]), theirs


def record(job, peer, ours, theirs, target=None):
    ratio = theirs / ours
    verdict = "" if target is None else f"{target:.3g}x" + (" **missed**" if ratio < target else "")
    tables[RATIOS].append([job, peer, duration(ours), duration(theirs), f"{ratio:.3g}x", verdict])


def hardware():
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    processor = f"{names[0]}, {len(names)} cores" if names else platform.processor()
    packages = ("numpy", "scipy", "pyFFTW", "ducc0", "hcipy", "solvephase")
    versions = ", ".join(f"{name} {version(name)}" for name in packages)
    return f"{processor}; {platform.system()}; Python {platform.python_version()}; {versions}."


def markdown():
    for header, rows in tables.items():
        yield ""
        yield f"| {header} |"
        yield "|---" * len(rows[0]) + "|"
        yield from (f"| {' | '.join(row)} |" for row in rows)
    yield ""
    yield hardware()
