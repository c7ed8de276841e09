"""Streams a series through the workers of a Dask scheduler, a few batches at a time.

The client reads and writes the files, so the workers need no shared disk.
"""

import logging
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from .._arrays import Array
from .._shipping import Shipment
from .stream import Failure, Job, Outcome, solve_frames

_BATCH_BYTES = 2 * 2**20
_BATCH_FRAMES = 32
_BATCHES_PER_THREAD = 3
_CONNECT_SECONDS = 10
_WORKER_WAIT_SECONDS = 300
_POLL_SECONDS = 2


@contextmanager
def _without_logs() -> Iterator[None]:
    """Dask logs a traceback for each failure that it also raises."""
    previous = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        yield
    finally:
        logging.disable(previous)


@contextmanager
def connect(address: str) -> Iterator[Any]:
    """A client of the scheduler at `address`."""
    try:
        from distributed import Client, comm
    except ImportError:
        raise ValueError('--scheduler needs Dask: pip install "dask[array,distributed]"') from None
    try:
        comm.get_address_host_port(address, strict=False)  # A Client hangs on a malformed one.
        with _without_logs():
            client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(f"no Dask scheduler answers at {address}: {error}") from error
    with _without_logs(), client, warnings.catch_warnings():
        # Frames travel inside their tasks, so that those of a lost worker can be run again.
        warnings.filterwarnings("ignore", "Sending large graph")
        yield client


def _keep(shipment: Shipment) -> Shipment:
    return shipment


def _solve_batch(
    shipment: Shipment, frames: list[Array | Failure], first: int
) -> list[Outcome | Failure]:
    return list(solve_frames(shipment.unpack(), frames, first))


def _batches(frames: Iterator[Array | Failure], most: int) -> Iterator[list[Array | Failure]]:
    batch, size = [], 0
    for frame in frames:
        batch.append(frame)
        size += getattr(frame, "nbytes", 0)
        if size >= _BATCH_BYTES or len(batch) >= most:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _collect(client: Any, future: Any, tell: Callable[[str], None]) -> list[Outcome | Failure]:
    waited = 0
    while True:
        try:
            return list(future.result(timeout=_POLL_SECONDS))
        except TimeoutError:
            if client.status != "running":
                raise OSError("the connection to the Dask scheduler was lost") from None
            waited = 0 if client.nthreads() else waited + _POLL_SECONDS
        except Exception as error:  # Workers raise anything, such as a missing plugin's error.
            raise OSError(f"the Dask cluster failed: {type(error).__name__}: {error}") from error
        if waited == _POLL_SECONDS:
            tell(f"the scheduler has no workers; waiting up to {_WORKER_WAIT_SECONDS} s for one")
        if waited > _WORKER_WAIT_SECONDS:
            raise OSError(
                "the Dask scheduler has no workers: start some with `dask worker ADDRESS`"
            )


def solve_on_cluster(
    client: Any,
    job: Job,
    frames: Iterator[Array | Failure],
    count: int,
    tell: Callable[[str], None],
    first: int = 0,
) -> Iterator[Outcome | Failure]:
    """Like `solve_frames`, with only a bounded number of the `count` frames under way."""

    def window() -> int:
        return _BATCHES_PER_THREAD * max(1, int(sum(client.nthreads().values())))

    shipment = client.submit(_keep, Shipment(job), pure=False)
    pending: deque[Any] = deque()
    most = window()
    for number, batch in enumerate(_batches(frames, min(_BATCH_FRAMES, count // most + 1)), 1):
        pending.append(client.submit(_solve_batch, shipment, batch, first, pure=False))
        first += len(batch)
        if number % most == 0:
            most = window()  # Workers come and go.
        while len(pending) >= most:
            yield from _collect(client, pending.popleft(), tell)
    while pending:
        yield from _collect(client, pending.popleft(), tell)
