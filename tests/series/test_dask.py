import os
import socket
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from command_runs import (
    OPTICS,
    SENSOR,
    bump,
    interrupted,
    pupil_phases,
    run,
    succeed,
    through_focus,
)
from stack_forms import save_form

import diffphase as dp
from diffphase._lazy import is_lazy, map_lazily

da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")

STACKS = np.array([through_focus(bump(height=h), [-1, 0, 1]) for h in np.linspace(0.2, 1, 6)])


@pytest.fixture(scope="module")
def solver():
    return dp.TieSolver((48, 64), [-1e-6, 0, 1e-6], wavelength=550e-9, pixel_size=0.4e-6)


@pytest.fixture(scope="module")
def cluster():
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=2, processes=True, **settings) as local:
        yield local


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster) as connected:
        connected.wait_for_workers(2, timeout=60)
        yield connected


@pytest.fixture
def sensor(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("sensor.toml").write_text(SENSOR)
    return dp.load_sensor("sensor.toml")


@pytest.mark.parametrize("chunks", [-1, (1, 3, 48, 64), (4, 1, 48, 64), (5, 2, 20, 33)])
def test_the_chunking_changes_nothing(solver, chunks):
    phases = solver(da.from_array(STACKS, chunks))
    assert is_lazy(phases)
    assert phases.shape == (6, 48, 64)
    np.testing.assert_array_equal(phases.compute(), [solver(stack) for stack in STACKS])


def test_no_batch_axis_and_two_of_them(solver):
    np.testing.assert_array_equal(solver(da.from_array(STACKS[0], 20)), solver(STACKS[0]))
    grid = da.from_array(STACKS.reshape(2, 3, 3, 48, 64), (1, 2, 2, 48, 64))
    np.testing.assert_array_equal(solver(grid)[1, 2], solver(STACKS[5]))


def test_nothing_is_computed_early_but_a_wrong_shape_is_refused(solver):
    def explode(block):
        raise AssertionError("computed")

    untouched = da.from_array(STACKS, 1).map_blocks(explode, meta=np.empty((0,) * 4))
    assert solver(untouched).dtype == np.float64
    with pytest.raises(ValueError, match="shape"):
        solver(untouched[..., 1:])


def test_a_bad_frame_on_a_worker_is_reported_to_the_client(client, sensor):
    frames = sensor.measure(pupil_phases(6))
    reconstruct = dp.Reconstructor(sensor)
    expected = np.array([reconstruct(frame) for frame in frames])
    frames[4], expected[4] = np.nan, np.nan
    with pytest.warns(dp.PhaseWarning, match=r"frame \[4\] is left as NaN") as caught:  # noqa: PT031
        phases = reconstruct(da.from_array(frames, (3, 24, 48))).compute()
        deadline = time.monotonic() + 10
        while (
            not any("NaN" in str(item.message) for item in caught) and time.monotonic() < deadline
        ):
            time.sleep(0.01)
    np.testing.assert_allclose(phases, expected, atol=1e-8)


def test_each_worker_plans_once(client):
    class Stamp:
        def __reduce__(self):
            return type(self), ()

        def __init__(self):
            self.stamp = os.getpid(), time.monotonic()

        def __call__(self, frame):
            return self.stamp

    stamps = map_lazily(Stamp(), da.zeros((40, 4), chunks=(1, 4)), 1, (2,), float).compute()
    assert os.getpid() not in stamps[:, 0]
    assert len(np.unique(stamps, axis=0)) == len(set(stamps[:, 0]))


@pytest.mark.parametrize("form", ["nexus.h5", "plane {}.TIF"])
def test_workers_read_files_lazily(client, form, tmp_path, monkeypatch):
    monkeypatch.setattr("diffphase._files.images._CHUNK_BYTES", 2 * STACKS[0, 0].nbytes)
    images = dp.read_images(save_form(form, tmp_path, STACKS[:5, 0]), lazy=True).data
    assert images.chunks[0] == (2, 2, 1)
    np.testing.assert_array_equal(images.compute(), STACKS[:5, 0])


def test_tie_on_a_scheduler_equals_tie_at_home(cluster, sensor):
    stacks = STACKS.copy()
    stacks[1] = 0
    np.save("stacks.npy", stacks)
    command = f"tie stacks.npy --z -1,0,1um {OPTICS}"
    succeed(f"{command} -o home.npy")
    report = succeed(f"{command} -o away.npy --scheduler {cluster.scheduler_address}").err
    assert "frame 1 is left as NaN" in report
    np.testing.assert_allclose(np.load("away.npy"), np.load("home.npy"), atol=1e-9)


@pytest.mark.filterwarnings("ignore::diffphase.PhaseWarning")
def test_workers_keep_to_the_method_of_a_scans_first_projection(cluster, sensor):
    grains = -0.15 * (1 + np.cos(np.pi / 2 * np.indices((48, 64))).prod(axis=0))
    phases = (bump(height=-0.3), grains, grains)
    scan = np.array([through_focus((1 - 1j / 200) * phase, [1e5], 1e-4, 2) for phase in phases])
    np.save("scan.npy", scan)
    beam = "--z 0.1m --wavelength 0.1nm --pixel-size 2um --delta-beta 200 --normalized"
    succeed(f"tie scan.npy {beam} -o away.npy --scheduler {cluster.scheduler_address}")
    options = {"wavelength": 1e-10, "pixel_size": 2e-6, "delta_beta": 200, "flat": 1}
    first, second = (dp.tie(image, [0.1], **options).method for image in scan[:2])
    assert first != second
    expected = dp.tie(scan, [0.1], method=first, **options).phase
    np.testing.assert_allclose(np.load("away.npy"), expected, atol=1e-6)


def lose_a_worker(client, has_begun):
    """Kills a process of this test's own cluster once `has_begun()`. Returns who, and if it had."""
    victim = next(iter(client.run(os.getpid).values()))
    losses = []

    def kill():
        deadline = time.monotonic() + 60
        while not has_begun() and time.monotonic() < deadline:
            time.sleep(0.005)
        os.kill(victim, 9)
        losses.append(has_begun())

    thread = threading.Thread(target=kill)
    thread.start()
    return thread, losses


def test_the_command_survives_a_lost_worker(client, sensor, tmp_path):
    phases = pupil_phases(300)
    np.save("cube.npy", sensor.measure(phases))

    def is_writing():  # A slow run's draft is renamed.
        return any(tmp_path.glob("*.part")) or any(tmp_path.glob("*unfinished*"))

    thread, losses = lose_a_worker(client, is_writing)
    succeed(f"wfs cube.npy --sensor sensor.toml -o out.npy --scheduler {client.scheduler.address}")
    thread.join()
    assert losses == [True]
    np.testing.assert_allclose(np.load("out.npy"), phases, atol=1e-3)


def test_a_series_begun_here_is_resumed_on_the_cluster(client, sensor):
    np.save("phases.npy", pupil_phases(9))
    command = "simulate phases.npy --sensor sensor.toml --read-noise 1 --seed 3 -o"
    succeed(f"{command} whole.npy")
    interrupted(f"{command} out.npy --resume", 4)
    report = succeed(f"{command} out.npy --resume --scheduler {client.scheduler.address}")
    assert "resuming after 4 of 9" in report.out
    np.testing.assert_allclose(np.load("out.npy"), np.load("whole.npy"), atol=1e-12)


def test_workers_give_the_same_channels_under_a_shared_flat(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("fields.npy", [np.roll(stack, 9 * n, axis=-1) for n, stack in enumerate(STACKS)])
    command = f"tie fields.npy --z -1,0,1um {OPTICS} --flat shared --quantity exit-wave -o"
    succeed(f"{command} here.npy")
    succeed(f"{command} there.npy --scheduler {client.scheduler.address}")
    np.testing.assert_allclose(np.load("there.npy"), np.load("here.npy"), atol=1e-9)


def test_an_array_survives_a_lost_worker(client, sensor):
    phases = pupil_phases(200)
    lazy = dp.Reconstructor(sensor)(da.from_array(sensor.measure(phases), (10, 48, 48))).persist()
    chunks = distributed.futures_of(lazy)
    thread, losses = lose_a_worker(client, lambda: 2 < sum(c.done() for c in chunks) < len(chunks))
    thread.join()
    assert losses == [True]
    np.testing.assert_allclose(lazy.compute(), phases, atol=1e-3)


def test_a_scheduler_that_does_not_answer(sensor, monkeypatch):
    monkeypatch.setattr("diffphase._series.cluster._CONNECT_SECONDS", 0.5)
    np.save("frame.npy", sensor.measure(pupil_phases(1)))
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # Reserved, and not listening.
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        result = run(f"wfs frame.npy --sensor sensor.toml -o out.npy --scheduler {address}")
    assert result.status == 1
    assert result.err.startswith(f"diffphase: error: no Dask scheduler answers at {address}")
