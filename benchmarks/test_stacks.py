"""Whole stacks from real microscopes, with planning: time, growth and a time-lapse."""

import subprocess
import sys
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from focus_cases import measured_stack, off_axis_error
from imperfect_microscopes import BOTH, Scope
from plate_fields import PLATE_OPTIONS, plate_fields
from racing import duration, race, record, seconds, tables
from scipy import fft
from sensor_cases import relative_error

import diffphase as dp

GROWTH = "`tie`, 13 planes | time | for a megapixel | peak memory | bytes for a pixel"
GROWTH_SCRIPT = """
import sys, time, numpy as np, diffphase as dp
images, start = np.load(sys.argv[1]), time.perf_counter()
z = 1.5e-6 * np.arange(-6, 7)
result = dp.tie(images, z, wavelength=550e-9, pixel_size=0.16e-6, objective_na=0.75, threads=1)
assert result.converged and result.method == "nonlinear"
peak = int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
print(time.perf_counter() - start, 1024 * peak)
"""


def tiled(images, size):
    """A larger field of the same cells; the frame's edges are empty ground."""
    return np.tile(images, (size // images.shape[-1],) * 2)


def test_defaults_on_a_measured_stack(benchmark, data_folder):
    images, options = measured_stack(data_folder, "dhm")
    field = images.astype(np.complex64)

    def ours():
        with warnings.catch_warnings(action="ignore", category=dp.PhaseWarning):
            return dp.tie(images, threads=1, **options)

    assert off_axis_error(data_folder, ours().phase) < 0.2
    time, times = race(benchmark, ours, {"pair": lambda: fft.ifft2(fft.fft2(field))}, 5)
    job = "`tie` with defaults on dhm, 9 x 800 x 960"
    record(job, "one SciPy `fft2` and `ifft2` of it", time, times["pair"], 1 / 60)


def test_defaults_on_a_field_of_a_plate(benchmark, data_folder):
    images, _ = next(iter(plate_fields(data_folder).values()))
    field = images.astype(np.complex64)

    def ours():
        with warnings.catch_warnings(action="ignore", category=dp.PhaseWarning):
            return dp.tie(images, threads=1, **PLATE_OPTIONS)

    assert ours().method == "nonlinear"
    time, times = race(benchmark, ours, {"pair": lambda: fft.ifft2(fft.fft2(field))}, 5)
    job = "`tie` with defaults on a field of a plate, 3 x 768²"
    record(job, "one SciPy `fft2` and `ifft2` of it", time, times["pair"], 1 / 40)


def test_ctf_through_both_apertures(benchmark):
    thin = pytest.importorskip("waveorder.models.isotropic_thin_3d", reason="an optional peer")
    import torch

    torch.set_num_threads(1)
    scope = Scope(planes=11, condenser=0.4, height=0.1, photons=1e6, size=128)
    images, phase = tiled(scope.images, 1024), tiled(scope.phase, 1024)

    def ours():
        return dp.tie(images, method="ctf", threads=1, **scope.options(*BOTH)).phase

    def theirs():
        stack = torch.as_tensor(images / images.mean(), dtype=torch.float32)
        optics = (
            scope.pixel,
            scope.z.tolist(),
            0.55,
            scope.index,
            scope.condenser,
            scope.objective,
        )
        transfer = thin.calculate_transfer_function(phase.shape, *optics)
        system = thin.calculate_singular_system(*transfer)
        return thin.apply_inverse_transfer_function(stack, system)[1].numpy()

    # The peer's sign and scale are its own, so it gets the best of both.
    peer_error = np.sqrt(1 - np.corrcoef(theirs().ravel(), phase.ravel())[0, 1] ** 2)
    assert relative_error(ours(), phase) < peer_error
    time, times = race(benchmark, ours, {"thin": theirs}, 3)
    record("`ctf` with both apertures, 11 x 1024²", "waveorder", time, times["thin"], 5)


def test_time_lapse(benchmark):
    """Cells that grow on a worn microscope, with fresh noise in each stack."""
    first = Scope(planes=9, condenser=0.3, size=128, slant=0.3, slack=0.12, dirt=0.15)
    scopes = [replace(first, height=first.height * growth) for growth in (1, 1.1, 1.2, 1.3)]
    size = 128 if benchmark.disabled else 512
    generator = np.random.default_rng(0)
    stacks = [generator.poisson(tiled(scope.images, size)) for scope in scopes]

    def run():
        options = first.options("objective_na")
        solver = dp.TieSolver((size, size), threads=1, warm_start=True, **options)
        phases = np.empty((len(stacks), size, size))
        times = [seconds(partial(solver, *pair)) for pair in zip(stacks, phases, strict=True)]
        errors = [
            relative_error(p, tiled(s.phase, size)) for p, s in zip(phases, scopes, strict=True)
        ]
        assert max(errors[1:]) < 1.25 * errors[0] < 0.1
        return times

    times = np.min([benchmark.pedantic(run), run(), run()], axis=0)
    record(
        f"a time-lapse of 9 x {size}², each later stack", "the first", times[1:].mean(), times[0], 3
    )


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
@pytest.mark.parametrize("size", [256, 512, 1024, 2048])
def test_growth(benchmark, tmp_path, size):
    if benchmark.disabled and size > 256:
        pytest.skip("the smallest stack runs the same code")
    scope = Scope(planes=13, condenser=0.25, size=128, photons=1e8)
    counts = np.random.default_rng(0).poisson(tiled(scope.images / 1e4, size))
    np.save(tmp_path / "stack.npy", counts.astype(np.uint16))
    command = [sys.executable, "-c", GROWTH_SCRIPT, tmp_path / "stack.npy"]
    time, memory = map(float, benchmark.pedantic(subprocess.check_output, (command,)).split())
    assert memory < 4 * 2**30
    each = [
        duration(time * 2**20 / size**2),
        f"{memory / 2**20:.0f} MiB",
        f"{memory / size**2:.0f}",
    ]
    tables[GROWTH].append([f"{size}²", duration(time), *each])
