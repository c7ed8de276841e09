"""Solving the stacks of a batch, and joining their results."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from .._arrays import Array
from .._result import Result
from .progress import listening

Index: TypeAlias = tuple[int, ...]


def solve_each(
    solve: Callable[[Array, int], Result], stacks: Array, threads: int, alone: int = 0
) -> Iterator[tuple[Index, Result]]:
    """Yield `solve(stack, threads for it)` in order. Threads share the batch, or else one stack.

    The first `alone` stacks are solved before any other starts.
    """
    indices, abandoned = list(np.ndindex(stacks.shape[:-3])), threading.Event()

    def solve_at(index: Index, inner_threads: int) -> tuple[Index, Result]:
        try:
            return index, solve(stacks[index], inner_threads)
        except ValueError as error:
            if not index:
                raise
            raise ValueError(f"stack {list(index)} of the batch: {error}") from None

    def check(_: str) -> None:
        if abandoned.is_set():
            raise CancelledError

    def solve_aside(index: Index) -> tuple[Index, Result]:
        with listening(check):  # Ctrl-C reaches only the calling thread.
            return solve_at(index, 1)

    alone = alone if min(threads, len(indices) - alone) > 1 else len(indices)
    yield from (solve_at(index, threads) for index in indices[:alone])
    if indices[alone:]:
        with ThreadPoolExecutor(threads) as pool:
            try:
                yield from pool.map(solve_aside, indices[alone:])
            finally:
                abandoned.set()


def merged(results: Sequence[Result], batch: Index, planes: int) -> Result:
    """Return one Result whose arrays have the batch's axes and whose figures are the worst."""
    if not results:
        raise ValueError("images holds no stack: one of its leading axes has length 0")
    if not batch:
        return results[0]

    def stacked(name: str, missing: object = None) -> Array | None:
        values = [getattr(result, name) for result in results]
        if all(value is None for value in values):
            return None
        array = np.stack([missing if value is None else value for value in values])  # type: ignore[misc]
        return array.reshape(batch + array.shape[1:])

    first = results[0]
    periods = [result.regularization for result in results if result.regularization]
    return replace(
        first,
        phase=np.stack([result.phase for result in results]).reshape(batch + first.phase.shape),
        converged=all(result.converged for result in results),
        iterations=max(result.iterations for result in results),
        residual=max(result.residual for result in results),
        method=", ".join(dict.fromkeys(result.method for result in results)),
        warnings=tuple(one for result in results for one in result.warnings),
        mask=stacked("mask", np.ones(first.phase.shape, bool)),
        intensity=stacked("intensity"),
        regularization=min(periods, default=None),
        focus=stacked("focus"),
        shifts=stacked("shifts", np.zeros((planes, 2))),
        error=max((result.error for result in results if result.error is not None), default=None),
        z=stacked("z", np.full(planes, np.nan)),
        flux=stacked("flux", np.full(planes, np.nan)),
        magnification=stacked("magnification", np.ones(planes)),
        rotation=stacked("rotation", np.zeros(planes)),
        condenser_na=stacked("condenser_na", np.nan),
        gain=stacked("gain", np.ones_like(first.phase)),
        misfit=stacked("misfit", np.full_like(first.phase, np.nan)),
        spherical_aberration=stacked("spherical_aberration", np.nan),
        detector_blur=stacked("detector_blur", np.nan),
        ground=stacked("ground", np.zeros(first.phase.shape, bool)),
    )
