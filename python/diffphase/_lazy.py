"""Maps a solver over the leading axes of a Dask array without computing anything."""

import sys
import warnings
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ._diagnostics import Diagnostic
from ._errors import PhaseWarning
from ._shipping import Shipment


def is_lazy(array: object) -> bool:
    """Whether `array` is a Dask array. Dask is not imported to find out."""
    return isinstance(array, getattr(sys.modules.get("dask.array"), "Array", ()))


def map_lazily(
    solver: Any, array: Any, input_ndim: int, output_shape: tuple[int, ...], dtype: DTypeLike
) -> Any:
    """A Dask array of `solver(frame)`, where a frame is the last `input_ndim` axes of `array`.

    Frames are solved one by one, so the chunking cannot change the result. A frame that the solver
    refuses comes out as NaN, with a `PhaseWarning` that gives its index. The caller checks the
    frames' shape, since a wrong one would spoil every frame.
    """
    import dask
    import dask.array

    batch_ndim = array.ndim - input_ndim
    if batch_ndim < 0:
        raise ValueError(f"expected at least {input_ndim} axes, got the shape {array.shape}")
    if np.isnan(array.shape).any():
        raise ValueError("the Dask array's size is unknown: call compute_chunk_sizes() on it first")
    frame_axes = range(batch_ndim, array.ndim)
    if any(array.numblocks[axis] > 1 for axis in frame_axes):
        # Joining the tiles of a frame must not blow the chunks up.
        array = array.rechunk(("auto",) * batch_ndim + (-1,) * input_ndim)
    shipment = Shipment(solver)
    return dask.array.map_blocks(
        _solve_block,
        array,
        dask.delayed(shipment, name=f"solver-{shipment.token}", traverse=False),
        batch_ndim=batch_ndim,
        output_shape=tuple(output_shape),
        output_dtype=np.dtype(dtype),
        drop_axis=list(frame_axes),
        new_axis=list(range(batch_ndim, batch_ndim + len(output_shape))),
        chunks=array.chunks[:batch_ndim] + tuple((size,) for size in output_shape),
        meta=np.empty((0,) * (batch_ndim + len(output_shape)), dtype),
    )


def _solve_block(
    block: NDArray[Any],
    shipment: Shipment,
    *,
    batch_ndim: int,
    output_shape: tuple[int, ...],
    output_dtype: np.dtype[Any],
    block_info: Any = None,
) -> NDArray[Any]:
    solver = shipment.unpack()
    starts = [start for start, _ in block_info[0]["array-location"][:batch_ndim]]
    phases = np.full(block.shape[:batch_ndim] + output_shape, np.nan, output_dtype)
    for index in np.ndindex(block.shape[:batch_ndim]):
        try:
            phases[index] = solver(block[index])
        except ValueError as error:
            if batch_ndim == 0:
                raise
            place = [start + step for start, step in zip(starts, index, strict=True)]
            report(Diagnostic("frame-skipped", f"frame {place} is left as NaN: {error}"))
    return phases


def report(message: Diagnostic) -> None:
    """A `PhaseWarning` that reaches the client when it is raised on a worker."""
    warn = getattr(sys.modules.get("distributed"), "warn", warnings.warn)
    warn(message, PhaseWarning)
