"""The gradient of every term of an instrument against a finite difference of its frames."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from diffphase._instrument.description import Camera, Channels, Instrument, Light
from diffphase._instrument.refinement import refinements

DOUBLE = np.dtype(float)
# Each term's stage, and its name there.
TERMS = {
    "amplitude": ("light", "amplitude"),
    "resting": ("light", "resting"),
    "masks": (None, "masks"),
    "tilts": ("channels", "tilt"),
    "weights": ("channels", "weight"),
    "taps": ("camera", "taps"),
    "gain": ("camera", "gain"),
    "background": ("camera", "background"),
}


def random_instrument(seed):
    """Return an instrument with a random choice of every feature, and a point to probe it at."""
    generator = np.random.default_rng(seed)
    normal, whole = generator.normal, generator.integers
    grid, (factor, binning, frames) = whole(14, 36, 2), whole(1, 4, 3).tolist()
    known = generator.uniform(size=(grid - 3) // factor) < 0.8
    window = tuple(slice(a, a + factor * n) for a, n in zip((3, 1), known.shape, strict=True))
    pixels = ((grid - 2) // binning).tolist()
    view = tuple(slice(a, a + binning * n) for a, n in zip((1, 2), pixels, strict=True))
    fine = tuple(factor * n for n in known.shape)
    free = bool(whole(2))
    amplitude = generator.uniform(-0.2, 1, fine).clip(0)
    light = Light(amplitude, window, normal(size=fine), refinements(known, factor), free)
    count = frames * int(whole(1, 3))
    channels = Channels(
        mask=whole(0, 2, count),
        frame=np.arange(count) % frames,
        weight=generator.uniform(0.2, 1, count),
        phase_scale=-1 - whole(2) * generator.uniform(size=count),
        tilt=0.1 + whole(2) * normal(size=(count, 2)),
    )

    def for_frames(*shape):
        return normal(size=(frames, *shape) if whole(2) else shape)

    taps = for_frames(2, 2 * int(whole(6)) + 1)
    camera = Camera(view, binning, taps, for_frames(*pixels), for_frames(*pixels))
    masks = normal(size=(2, *grid)) + 1j * normal(size=(2, *grid))
    x = 0.5 * normal(size=known.size + free * amplitude.size)
    return Instrument(light, channels, masks, camera), x, normal(size=(frames, *pixels))


def moved(instrument, term, step):
    stage, name = TERMS[term]
    holder = getattr(instrument, stage) if stage else instrument
    changed = replace(holder, **{name: getattr(holder, name) + step})
    return replace(instrument, **{stage: changed}) if stage else changed


def reset(model, instrument):
    instrument.light.apply(model, DOUBLE)
    instrument.channels.apply(model)
    instrument.camera.apply(model, DOUBLE)
    model.set_masks(instrument.masks)


def gradients(instrument, x, probe, terms, dtype=DOUBLE, threads=1):
    model, sums = instrument.plan(dtype), instrument.gradient_sums(terms, dtype)
    x, probe = x.astype(dtype), probe.astype(dtype)
    there, phase = model.linearise(x, np.empty_like(probe), threads), np.empty_like(x)
    there.adjoint(probe, phase, threads, **sums)
    if "masks" in sums:
        model.unpack_masks(sums["masks"].copy(), sums["masks"])
    return sums | {"unknowns": phase}


@settings(max_examples=25)
@given(st.integers(0, 9999), st.sets(st.sampled_from(list(TERMS)), min_size=1))
def test_any_choice_of_terms_matches_finite_differences(seed, terms):
    instrument, x, probe = random_instrument(seed)
    found = gradients(instrument, x, probe, terms)
    model, generator = instrument.plan(DOUBLE), np.random.default_rng(seed)

    def merit(changed, point):
        reset(model, changed)
        frames = np.empty_like(probe)
        model.evaluate(point, frames, 1)
        return np.vdot(probe, frames)

    for term, gradient in sorted(found.items()):
        step = generator.normal(size=gradient.shape)
        step = step + 1j * generator.normal(size=step.shape) if term == "masks" else step
        above, below = (
            merit(instrument, x + h * step)
            if term == "unknowns"
            else merit(moved(instrument, term, h * step), x)
            for h in (1e-6, -1e-6)
        )
        assert np.vdot(gradient, step).real == pytest.approx(
            (above - below) / 2e-6, abs=1e-6 * np.linalg.norm(gradient) * np.abs(step).max()
        ), term


@settings(max_examples=15)
@given(st.integers(0, 9999))
def test_the_adjoint_is_the_jacobians_transpose_through_every_stage(seed):
    instrument, x, probe = random_instrument(seed)
    there = instrument.plan(DOUBLE).linearise(x, np.empty_like(probe), 1)
    step, change, back = np.cos(np.arange(x.size) ** 2.0), np.empty_like(probe), np.empty_like(x)
    there.jacobian(step, change, 1)
    there.adjoint(probe, back, 1)
    assert np.vdot(back, step) == pytest.approx(np.vdot(probe, change), rel=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_single_precision_and_two_threads_give_the_same_gradients(seed):
    case = random_instrument(seed)
    exact, quick = gradients(*case, TERMS), gradients(*case, TERMS, np.dtype("f4"), 2)
    for term, gradient in exact.items():
        np.testing.assert_allclose(quick[term], gradient, atol=1e-4 * np.abs(gradient).max())


def test_gradients_add_to_what_the_sums_hold():
    instrument, x, probe = random_instrument(5)
    sums = instrument.gradient_sums(TERMS, DOUBLE)
    there = instrument.plan(DOUBLE).linearise(x, np.empty_like(probe), 1)
    there.adjoint(probe, np.empty_like(x), 1, **sums)
    once = {term: gradient.copy() for term, gradient in sums.items()}
    there.adjoint(probe, np.empty_like(x), 1, **sums)
    for term, gradient in once.items():
        np.testing.assert_allclose(sums[term], 2 * gradient, atol=1e-12 * np.abs(gradient).max())
