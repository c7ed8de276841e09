"""What diffphase does to the process that hosts it."""

import _thread
import ctypes
import importlib.metadata
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from focus_cases import FAR_OPTICS, FAR_Z
from sensor_cases import disc

import diffphase as dp
from diffphase import _core

USE_DIFFPHASE = """
import diffphase as dp
grid = dp.Grid((96, 100))
def ours():
    expected = np.fft.ifft2(dp.Shape("cone").evaluate(grid) * np.fft.fft2(x)).real
    assert np.allclose(dp.Multiplier(grid, "cone")(x), expected, atol=1e-12)
ours()
"""
USE_PYFFTW = """
import pyfftw
def theirs():
    assert np.allclose(pyfftw.builders.fft2(x)(), np.fft.fft2(x))
theirs()
"""
# MKL exports FFTW's names; loaded globally, it would capture a dynamically linked FFTW's calls.
USE_MKL = """
import ctypes
mkl = ctypes.CDLL({path!r}, ctypes.RTLD_GLOBAL)
def theirs():
    source, target = x[0] + 0j, np.empty(100, complex)
    mkl.fftw_plan_dft_1d.restype = ctypes.c_void_p
    plan = mkl.fftw_plan_dft_1d(100, source.ctypes, target.ctypes, -1, 64)
    mkl.fftw_execute(ctypes.c_void_p(plan))
    assert np.allclose(target, np.fft.fft(x[0]))
theirs()
"""


def run(script):
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def mkl_script():
    try:
        files = importlib.metadata.files("mkl")
    except importlib.metadata.PackageNotFoundError:
        pytest.skip("the mkl package is not installed")
    return USE_MKL.format(
        path=str(next(file.locate() for file in files if "libmkl_rt" in file.name))
    )


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("other", [lambda: USE_PYFFTW, mkl_script], ids=["pyfftw", "mkl"])
def test_beside_another_fftw(other, order):
    start = "import numpy as np\nx = np.random.default_rng(0).random((96, 100))\n"
    script = start + "".join([USE_DIFFPHASE, other()][::order]) + "ours(); theirs(); print('right')"
    assert run(script).strip() == "right"


def test_fftw_is_hidden():
    assert not hasattr(ctypes.CDLL(_core.__file__), "fftw_execute_dft")


def test_importing_loads_only_numpy():
    script = """
import sys, numpy
before = set(sys.modules)
import diffphase
print(*{name.partition(".")[0] for name in set(sys.modules) - before} - sys.stdlib_module_names)
"""
    assert set(run(script).split()) <= {"diffphase", "numpy"}


@pytest.fixture
def ctrl_c():
    """Presses Ctrl-C after a moment. A job in the background inherits an ignored SIGINT."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.3, _thread.interrupt_main)
    yield timer.start
    timer.cancel()
    signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_stops_a_long_solve(threads, ctrl_c):
    sensor = dp.Sensor(
        dp.Grid((128, 128), 1 / 48), dp.Shape("pyramid", c=4), disc(128, 48), modulation=3
    )
    reconstruct = dp.Reconstructor(sensor, threads=threads)
    hopeless = sensor.measure(np.random.default_rng(0).normal(0, 3, (40, 128, 128)))
    ctrl_c()
    started = time.monotonic()
    with pytest.raises(KeyboardInterrupt):
        reconstruct(hopeless)
    assert time.monotonic() - started < 5  # The whole batch takes a minute.
    assert not reconstruct(sensor.measure(np.zeros((128, 128)))).any()


def test_exit_while_a_daemon_thread_is_in_the_core():
    script = """
import threading, numpy as np, diffphase as dp
sensor, busy = dp.Sensor(dp.Grid((64, 64)), "pyramid", threads=1), threading.Event()
def work():
    while True:
        sensor.measure(np.zeros((4, 64, 64)))
        busy.set()
threading.Thread(target=work, daemon=True).start()
print(busy.wait())
"""
    assert [run(script).strip() for _ in range(4)] == ["True"] * 4


def test_other_threads_run_during_a_solve():
    sensor = dp.Sensor(dp.Grid((256, 256), 1 / 64), "pyramid", modulation=4, threads=1)
    worker = threading.Thread(target=sensor.measure, args=(np.zeros((30, 256, 256)),))
    ticks = 0
    worker.start()
    while worker.is_alive():
        ticks += 1
        time.sleep(0.001)
    assert ticks > 20


@pytest.mark.parametrize(
    "plan",
    [
        lambda shape: dp.Multiplier(dp.Grid(shape), "cone"),
        lambda shape: dp.Sensor(dp.Grid(shape), "cone"),
        lambda shape: dp.TieSolver(shape, FAR_Z, **FAR_OPTICS),
    ],
)
def test_a_grid_too_large_for_memory(plan):
    with pytest.raises(MemoryError, match="GiB"):
        plan((10**6, 10**6))


def growth_in_mebibytes(setup, work):
    """In a fresh process, since the kernel goes on making huge pages of what earlier tests left."""
    script = f"""
import numpy as np, psutil, diffphase as dp
{setup}
before = psutil.Process().memory_info().rss
{work}
print(psutil.Process().memory_info().rss - before)
"""
    return int(subprocess.check_output([sys.executable, "-c", script])) / 2**20


@pytest.mark.parametrize(
    ("method", "count"), [("'filter'", 10**6), ("'linear', iterations=2", 10**5)]
)
def test_a_million_frames_need_no_more_memory(method, count):
    setup = f"""
sensor = dp.Sensor(dp.Grid((8, 8)), dp.Shape("cone", c=0.1))
frame, out = sensor.measure(0.01 * np.eye(8)), np.empty((8, 8))
reconstruct = dp.Reconstructor(sensor, {method})
reconstruct(frame, out)
"""
    assert growth_in_mebibytes(setup, f"for _ in range({count}): reconstruct(frame, out)") < 1


def test_plans_of_many_sizes_are_not_kept():
    plan_each = "for n in range({}, {}): dp.Multiplier(dp.Grid(n), 'cone')(np.ones(n))"
    assert growth_in_mebibytes(plan_each.format(3000, 3100), plan_each.format(1000, 3000)) < 5
