"""Every planned object, with the arrays and the concurrency that a host program may bring."""

import multiprocessing
import operator
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from focus_cases import bump, propagate
from sensor_cases import disc, turbulence

import diffphase as dp

SIZE = 192  # large enough for threads to share one frame
GRID = dp.Grid((SIZE, SIZE), 1 / 64)
APERTURE = disc(SIZE, 64)
PHASES = np.stack([turbulence(APERTURE, 64, 0.1, seed) for seed in range(3)])


def make(kind, threads):
    sensor = dp.Sensor(GRID, dp.Shape("pyramid", c=4.5), APERTURE, "between", threads=threads)
    if kind == "multiplier":
        return dp.Multiplier(GRID, "cone", threads=threads), PHASES
    if kind == "sensor":
        return sensor.measure, PHASES
    if kind == "modal":
        modes = dp.zernike_modes(APERTURE, 20)[1:]
        return dp.ModalReconstructor(sensor, modes), sensor.measure(PHASES)
    if kind == "tie":
        optics, z = {"wavelength": 5e-7, "pixel_size": 1e-6}, [-1e-6, 1e-6]
        stacks = [
            propagate(np.exp(1j * bump(GRID.shape, (90, 100), width)), z, **optics)
            for width in (8, 9, 10)
        ]
        return dp.TieSolver(GRID.shape, z, threads=threads, **optics), np.stack(stacks)
    return dp.Reconstructor(
        sensor, kind, iterations=3 if kind == "linear" else None
    ), sensor.measure(PHASES)


@pytest.fixture(
    scope="module", params=["multiplier", "sensor", "filter", "linear", "nonlinear", "modal", "tie"]
)
def job(request):
    alone, inputs = make(request.param, 1)
    return make(request.param, 3)[0], inputs, np.stack([alone(item) for item in inputs])


def test_threads_change_no_bit(job):
    call, inputs, expected = job
    assert np.array_equal(call(inputs), expected)
    assert np.array_equal(call(inputs[1]), expected[1])


def test_one_object_from_eight_threads(job):
    call, inputs, expected = job
    with ThreadPoolExecutor(8) as pool:
        results = list(pool.map(lambda i: call(inputs[i % 3]), range(24)))
    assert all(np.array_equal(result, expected[i % 3]) for i, result in enumerate(results))


def test_any_memory_layout(job):
    call, inputs, expected = job
    item = inputs[0]
    unaligned = np.frombuffer(b"x" + item.tobytes(), offset=1).reshape(item.shape)
    read_only = np.broadcast_to(item, item.shape)
    for layout in (
        np.asfortranarray(item),
        item.astype(">f8"),
        np.repeat(item, 2, -1)[..., ::2],
        unaligned,
        read_only,
    ):
        assert np.array_equal(call(layout), expected[0])
        assert np.array_equal(layout, item)
    shape = expected[0].shape
    for out in (
        np.empty(shape, order="F"),
        np.empty(shape, ">f8"),
        np.empty((*shape, 2))[..., 0],
    ):
        assert call(item, out=out) is out
        assert np.array_equal(out, expected[0])


@pytest.mark.parametrize("shift", [0, 7, SIZE * SIZE])
def test_out_may_overlap_the_input(job, shift):
    call, inputs, expected = job
    memory = np.concatenate([inputs.ravel(), np.zeros(shift)])
    out = memory[shift : shift + expected.size].reshape(expected.shape)
    assert np.array_equal(call(memory[: inputs.size].reshape(inputs.shape), out=out), expected)


def test_pickle(job):
    call, inputs, expected = job
    assert np.array_equal(pickle.loads(pickle.dumps(call))(inputs[0]), expected[0])


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_a_child_process_after_threaded_use(job, start):
    call, inputs, expected = job
    call(inputs)
    with multiprocessing.get_context(start).Pool(1) as pool:
        result = pool.apply_async(operator.call, (call, inputs)).get(timeout=120)
    np.testing.assert_allclose(result, expected, atol=1e-9)
