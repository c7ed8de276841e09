"""A control loop's call on a modulated pyramid, against the matrix product that engineers run."""

import time
from functools import cache

import numpy as np
import pytest
from heap import heap_in_use
from racing import duration, race, record, seconds, tables
from sensor_cases import disc

import diffphase as dp

LATENCY = "real-time call | error | median | 99.9th percentile | set-up | memory"
SIZE, PUPIL, MODULATION = 240, 98, 4.0


@cache
def instrument(count):
    """A sensor, its Karhunen-Loeve-like modes, and a frame with its coefficients."""
    grid, aperture = dp.Grid((SIZE, SIZE), 1 / PUPIL), disc(SIZE, PUPIL, 0.2)
    shape = dp.Shape("pyramid", c=3.8)
    sensor = dp.Sensor(grid, shape, aperture, "between", MODULATION, dtype="float32", threads=1)
    waves = np.cos(np.pi * np.outer(np.arange(48), (np.arange(PUPIL) + 0.5) / PUPIL))
    orders = np.hypot(*np.indices((48, 48))).ravel()
    lowest = np.argsort(orders)[1 : 3 * count // 2]
    inner = aperture[(np.s_[(SIZE - PUPIL) // 2 : (SIZE + PUPIL) // 2],) * 2]
    shapes = np.array([np.outer(waves[k // 48], waves[k % 48])[inner] for k in lowest])
    shapes = (shapes - shapes.mean(axis=1, keepdims=True)) / orders[lowest, None] ** (11 / 6)
    _, strengths, lit = np.linalg.svd(shapes, full_matrices=False)
    modes = np.zeros((count, SIZE, SIZE), np.float32)
    modes[:, aperture] = lit[:count] * np.sqrt(aperture.sum())
    true = np.random.default_rng(0).normal(size=count) * np.sqrt(strengths[:count])
    true *= 0.05 / np.linalg.norm(true)
    return sensor, modes, sensor.measure(np.tensordot(true, modes, 1)), true


def latencies(call, count):
    times = [seconds(call) for _ in range(count)]
    return [duration(value) for value in np.percentile(times, [50, 99.9])]


@pytest.mark.parametrize("threads", [1, 2])
def test_modes(benchmark, threads):
    count, calls = (60, 2) if benchmark.disabled else (1200, 10000)
    sensor, modes, frame, true = instrument(count)
    start, before = time.perf_counter(), heap_in_use()
    modal = dp.ModalReconstructor(sensor, modes, threads=threads)
    setup, memory = time.perf_counter() - start, heap_in_use() - before
    out = modal(frame)
    error = np.linalg.norm(out - true) / np.linalg.norm(true)
    assert error < 0.03

    # Two slopes for each pixel of the pupil; a product's time does not depend on its numbers.
    matrix = np.random.default_rng(0).random((count, 2 * sensor.aperture.sum()), np.float32)
    slopes, product = matrix[0].copy(), np.empty_like(out)
    calls_by_name = {
        f"{count} modes, {threads} thread{'s' * (threads > 1)}": lambda: modal(frame, out),
        "NumPy's product": lambda: np.matmul(matrix, slopes, out=product),
    }
    (name, ours), (peer, theirs) = calls_by_name.items()
    figures = [duration(setup), f"{memory / 2**20:.0f} MiB"]
    tables[LATENCY].append([name, f"{error:.1%}", *latencies(ours, calls), *figures])
    mine, times = race(benchmark, ours, {peer: theirs}, 200, np.median)
    if threads == 1:
        figures = ["", f"{matrix.nbytes / 2**20:.0f} MiB"]
        tables[LATENCY].append([f"{peer}, 1 thread", "", *latencies(theirs, calls // 2), *figures])
        record(f"{count} modes of a modulated pyramid", peer, mine, times[peer], 3)
