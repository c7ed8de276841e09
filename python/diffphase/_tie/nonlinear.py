"""`nonlinear`: one fit of the object and its instrument to all planes, from coarse bins to fine.

It minimises the misfit of `StackModel` plus the priors of `power_spectra` and `background`, and
starts from the spectra of the linear estimate, which also gives the detail beyond the last binning.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Mapping
from dataclasses import replace
from itertools import repeat
from typing import Any

import numpy as np

from .._arrays import Array
from .._checks import require_memory
from .._grid import fast_length
from .._images.binning import binned
from .._inference.fit import in_rounds
from .background import Background
from .fit_errors import error_budget, unexplained_planes
from .geometry import Defocus
from .instrument import home_plane, instrument_parameters, object_position
from .noise import StackData
from .optics import ImagingOptics
from .padded_grid import PaddedGrid
from .settings import Settings
from .solution import StackSolution
from .stack_fit import StackEstimate, StackFit
from .stack_model import StackModel, optical_terms, optics_with
from .weak_object import WeakObject

_COARSEST = 32  # pixels a side
_TRUSTED = 0.25  # cycles a bin, up to which a binning learns the true spectra
_STEPS = 15  # of a round
_CHEAP = 1 << 15  # pixels of a grid on which long rounds are affordable
_SMALL = 1 << 16  # pixels of a frame that is worth fitting to the last
_WEAK_CONTRAST = 0.25  # rms
_NEGLIGIBLE = 0.2  # of the error: what a further round or a finer binning may still change
_SLIGHT = 0.07  # the same, for a round on a small frame
_EXACT = 2e-4  # of the phase: the same, however small the error
_ALIKE = 0.7  # of the contrast, by which a stack may differ from one whose object it starts from
_CLEARLY_LESS = 0.9  # of another short fit's squared residuals
_BYTES = 360  # for a pixel of the grid
WARM_START_VERSION = 1


def fit_stack(
    images: Array,
    unreliable: Array | None,
    chirps: Array,
    settings: Settings,
    threads: int,
    warm_start: Mapping[str, Any] | None = None,
) -> StackSolution:
    """Return the object and the instrument. `warm_start` is that of an earlier solution."""
    planes, earlier = len(chirps), warm_start or {}
    optics = settings.optics
    optics = replace(optics, steepness=float(optics.objective is not None or planes > 2))
    checksum = zlib.crc32(images[:, ::4].tobytes())
    if earlier.get("checksum") == checksum:  # The same stack again gives the same result.
        earlier = {}
    if earlier:
        optics = replace(optics, condenser=earlier["condenser"])
    linear = WeakObject(images, chirps, None, optics, settings, threads, with_gain=True)
    if optics.condenser is None and linear.optics.condenser:
        # Strong contrast stops growing with z, which the linear model takes for a lamp's blur.
        coherent = replace(optics, condenser=0.0)
        laser = WeakObject(images, chirps, None, coherent, settings, threads, with_gain=True)
        binning, padded = _coarsest_grid(settings, linear.optics, chirps)
        grid = PaddedGrid(settings.frame, padded, max(binning // 2, 1), optics.sectors)
        by_laser, by_lamp = (
            _trial(
                StackData.of(grid, images, unreliable, one.levels, one.white_noise),
                one,
                chirps,
                settings,
                threads,
            )
            for one in (laser, linear)
        )
        linear = laser if by_laser < _CLEARLY_LESS * by_lamp else linear
    optics = linear.optics
    binning, padded = _coarsest_grid(settings, optics, chirps)
    thumbnail = _thumbnail(images, binning)
    starts: dict[int, Array] = {}
    if earlier and np.std(thumbnail - earlier["thumbnail"]) < _ALIKE * thumbnail.std():
        starts, binning = earlier["images"], max(earlier["images"])

    estimate, ends, backgrounds = None, dict[int, Array](), {}
    while True:
        size = math.prod(padded) // binning**2
        require_memory((_BYTES + 24 * planes) * size, "method='nonlinear' on this stack")
        grid = PaddedGrid(settings.frame, padded, binning, optics.sectors)
        data = StackData.of(grid, images, unreliable, linear.levels, linear.white_noise)
        if estimate is None:
            estimate = _initial(data, linear, chirps, settings, earlier)
            if starts:
                estimate = replace(estimate, background=Background(**earlier["background"]))
        else:
            estimate = _refined(estimate, data, linear, starts.get(2 * binning, 0), earlier)
        estimate = replace(estimate, x=estimate.x + starts.get(binning, 0))
        parameters = instrument_parameters(
            chirps, settings, optics, binning, linear.is_sampled(binning), estimate.values
        )
        if "tilt" in parameters and "tilt" not in estimate.values:
            estimate = replace(estimate, values={"tilt": np.zeros(2)}, stds={"tilt": np.ones(2)})
        model = StackModel(grid, optics, planes, threads)
        stack = StackFit(model, parameters, linear, settings, threads)
        if data.valid is not None and not estimate.x.any():
            # Steps hardly reach into a gap, so they start from the images as interpolated.
            bridged = replace(estimate, data=replace(data, valid=None))
            estimate = replace(estimate, x=stack.improved(bridged, 2 * _STEPS).x)
        estimate, converged = _settled(stack, estimate, practised=bool(earlier))
        ends = {b: x for b, x in ends.items() if b == 2 * binning} | {binning: estimate.x}
        backgrounds[binning] = estimate.background
        if _is_last(stack, estimate):
            break
        binning //= 2

    state = {name: getattr(estimate, name) for name in ("nominal", "values", "stds")}
    state |= {"version": WARM_START_VERSION, "chirps": chirps, "condenser": optics.condenser}
    state |= {"thumbnail": thumbnail, "images": ends, "absorption": estimate.absorption_ratio}
    state |= {"background": vars(backgrounds[max(ends)]), "checksum": checksum}
    state |= {"spectra": {"images": estimate.spectra.images, "noise": estimate.spectra.noise}}
    solution = _solution(stack, estimate, chirps)
    return replace(solution, converged=converged and solution.converged, warm_start=state)


def _coarsest_grid(
    settings: Settings, optics: ImagingOptics, chirps: Array
) -> tuple[int, tuple[int, ...]]:
    """Return the first binning, and the shape with a margin from which light diffracts inwards."""
    frame, reach = settings.frame, Defocus(chirps).reach
    # Bins far wider than diffraction reaches hold aliases, which would teach wrong spectra.
    widest = min(
        max(min(frame.shape) // _COARSEST, 1), max(int(1.5 * reach), min(frame.shape) // 192, 4)
    )
    binning = 1 << widest.bit_length() - 1
    if settings.boundary == "periodic":
        return math.gcd(binning, *frame.shape), frame.shape
    margin = 4 * reach + optics.spread * np.abs(chirps).max()
    return binning, tuple(
        binning * fast_length(2 * math.ceil((n + min(margin / d + 24, n)) / binning)) // 2
        for n, d in zip(frame.shape, frame.spacing, strict=True)
    )


def _trial(
    data: StackData, linear: WeakObject, chirps: Array, settings: Settings, threads: int
) -> float:
    """Return the residuals' variance after a short fit with the instrument held."""
    model = StackModel(data.grid, linear.optics, len(chirps), threads)
    stack = StackFit(model, {}, linear, settings, threads)
    estimate = _initial(data, linear, chirps, settings, {})
    for _ in range(3):
        estimate = stack.improved(estimate, _STEPS)
    return float(model.residuals.var(axis=(1, 2)).mean())


def _thumbnail(images: Array, binning: int) -> Array:
    """Return what differs between the planes, which tells one object from another."""
    small = binned(images, binning)
    small = small / small.mean(axis=(1, 2), keepdims=True)
    return np.asarray(small - small.mean(axis=0 if len(small) > 1 else None))


def _initial(
    data: StackData,
    linear: WeakObject,
    chirps: Array,
    settings: Settings,
    earlier: Mapping[str, Any],
) -> StackEstimate:
    x, planes = np.zeros((3, *data.grid.squares.shape), np.complex64), len(chirps)
    nominal = optical_terms(linear.optics, chirps) | {"warp": np.zeros((planes, 2))}
    nominal |= {"flux": np.zeros(planes), "shift": np.outer(chirps, settings.tilt)}
    if not earlier:
        return StackEstimate(x, nominal, data, linear.spectra, settings.absorption_ratio or 0.0)
    nominal = earlier["nominal"] | {"flux": nominal["flux"]}
    nominal["defocus"] = nominal["defocus"] + chirps - earlier["chirps"]
    spectra = replace(linear.spectra, **earlier["spectra"])
    values, stds = earlier["values"], earlier["stds"]
    return StackEstimate(x, nominal, data, spectra, earlier["absorption"], values, stds)


def _refined(
    coarse: StackEstimate,
    data: StackData,
    linear: WeakObject,
    start: Array | int,
    earlier: Mapping[str, Any],
) -> StackEstimate:
    """Carry an estimate, less the `start` that it had, to bins of half the width."""
    grid, beyond = coarse.data.grid, linear.spectra
    beyond = replace(beyond, **earlier["spectra"]) if earlier else beyond
    return replace(
        coarse,
        x=grid.refined(coarse.x - start, data.grid.binning),
        data=coarse.data.on(data),
        spectra=coarse.spectra.continued(_TRUSTED / grid.binning, beyond),
        background=coarse.background and coarse.background.refined(),
        phase=None,
    )


def _settled(
    stack: StackFit, estimate: StackEstimate, *, practised: bool
) -> tuple[StackEstimate, bool]:
    """Fit in rounds until one changes little beside the error, and tell whether one did."""
    grid, settings, first = stack.model.grid, stack.settings, estimate.iterations
    steps = _STEPS if grid.size <= _CHEAP and not practised else _STEPS // 2
    share = _SLIGHT if grid.frame.size <= _SMALL and not practised else _NEGLIGIBLE
    if estimate.x.any():
        estimate = replace(estimate, phase=grid.image(estimate.x[0])[grid.window])

    def settled(before: StackEstimate, after: StackEstimate) -> bool:
        # What only the priors decide creeps on for ever, so patience wears off.
        patience = 1 + ((after.iterations - first) / 100) ** 2
        allowed = max(share * after.error, _EXACT * after.size) * patience
        allowed = settings.tolerance * after.size if settings.tolerance else allowed
        allowed *= 1 if _is_last(stack, after) and not practised else 2
        confirmed = before.iterations > first or grid.size > _SMALL or practised
        return after.change <= allowed and confirmed and not after.candidates

    whole, rest = divmod(settings.iterations, steps)
    return in_rounds(
        stack.improved, estimate, [*repeat(steps, whole), *[rest] * (rest > 0)], settled
    )


def _is_last(stack: StackFit, estimate: StackEstimate) -> bool:
    """Tell whether the detail beyond this binning can be left to the linear estimate."""
    grid = stack.model.grid
    finest = grid.rings.radius * grid.binning > _TRUSTED
    lost = grid.power(estimate.x[0]) @ finest / grid.area / grid.coverage / 4
    radius, found, _ = stack.linear.variances
    lost = math.sqrt(max(lost, found @ (1 - grid.unaliased(0.7 * radius)) ** 2))
    if grid.frame.size > _SMALL:  # The weaker the object, the less the linear estimate misses.
        contrast = math.sqrt(stack.linear.signal_in(grid.rings.radius) @ grid.shares)
        lost *= np.clip(contrast / _WEAK_CONTRAST, 0.15, 1)
    enough = lost <= max(
        0.005 * estimate.size, _NEGLIGIBLE * min(estimate.error, estimate.size / 4)
    )
    return grid.binning == 1 or (enough and min(grid.binned_frame) >= 2 * _COARSEST)


def _solution(stack: StackFit, estimate: StackEstimate, chirps: Array) -> StackSolution:
    grid, linear, settings = stack.model.grid, stack.linear, stack.settings
    terms, x, (rows, columns) = stack.terms(estimate), estimate.x.copy(), grid.frame.shape
    moves = {
        name: stack.parameters[name].basis.forward(estimate.values[name])["shift"]
        for name in ("drift", "tilt")
        if name in estimate.values
    }
    origin, misplaced = np.zeros(2), 0.0
    if "drift" in moves:
        origin, misplaced = object_position(moves["drift"], moves.get("tilt", 0.0), chirps)
    shifts = terms["shift"] - origin
    shifts[home_plane(chirps)] -= (
        moves["drift"][home_plane(chirps)] - origin if "drift" in moves else 0
    )
    x[:2] = grid.shifted(x[:2], origin)
    # A blur that nobody stated is too uncertain to be undone.
    x[:2] *= np.exp(-2 * np.pi**2 * grid.squares * (terms["blur"] - settings.optics.blur))
    kept = grid.unaliased(0.7 * np.sqrt(grid.squares)) if grid.binning > 1 else 1
    phase, absorption, log_gain = (
        grid.image(coefficients, 1)[:rows, :columns] for coefficients in (kept * x[0], x[1], x[2])
    )
    absorption += np.float32(estimate.absorption_ratio) * (phase - x[0, 0, 0].real)
    if grid.binning > 1:
        phase += linear.filtered(shifts, lambda f: 1 - grid.unaliased(0.7 * f))[0]
    if "tilt" in moves and not settings.calibrate:  # A wedge moves the images just so.
        slopes = chirps @ moves["tilt"] / (chirps @ chirps) / 2 * grid.frame.spacing
        phase += np.add.outer(
            slopes[0] * grid.frame.spacing[0] * np.arange(rows), slopes[1] * np.arange(columns)
        )
        shifts -= moves["tilt"]

    flux = np.exp(terms["flux"] + log_gain.mean()) * linear.levels
    counted = stack.model.residuals * (1 if estimate.data.valid is None else estimate.data.valid)
    squares = np.einsum("jyx,jyx->yx", counted, counted) / len(chirps)
    excess = max(float(squares.mean()) - linear.white_noise / grid.binning**2, 0)
    nearest = (
        np.minimum(np.arange(n) // grid.binning, m - 1)
        for n, m in zip((rows, columns), grid.binned_frame, strict=True)
    )
    focus = float(np.mean(chirps - estimate.nominal["defocus"]))
    optics = optics_with(linear.optics, terms)
    warnings = unexplained_planes(stack, estimate)
    return StackSolution(
        method="nonlinear",
        phase=phase,
        intensity=np.exp(2 * absorption) * np.exp(np.log(flux).mean()).astype(np.float32),
        errors=error_budget(stack, estimate, optics, misplaced),
        # Two planes cannot tell shading from a phase.
        leeway=math.sqrt(linear.variances[2].sum()) if len(chirps) > 2 else math.inf,
        converged=not any(one.code == "not-converged" for one in warnings),
        iterations=estimate.iterations,
        residual=math.sqrt((excess + linear.white_noise) / (linear.signal + linear.white_noise)),
        warnings=warnings,
        optics=optics,
        planes={
            "defocus": terms["defocus"] + focus,
            "shift": shifts,
            "flux": flux,
            "warp": terms["warp"],
        },
        focus=focus,
        gain=np.exp(log_gain - log_gain.mean()) if len(chirps) > 2 else None,
        misfit=np.sqrt(squares)[np.ix_(*nearest)],
    )
