"""Random objects on a periodic field, as thickness maps of any scale. Lengths are pixels."""

import numpy as np
from scipy import ndimage

SIZE, MARGIN = 96, 48  # the camera's frame, and the field beyond each of its sides
WIDTH = SIZE + 2 * MARGIN
FRAME = (np.s_[MARGIN:-MARGIN],) * 2
PLACES = np.indices((WIDTH, WIDTH)) - (WIDTH - 1) / 2


def texture(rng, scale):
    """Of unit variance."""
    values = ndimage.gaussian_filter(rng.standard_normal((WIDTH, WIDTH)), scale, mode="wrap")
    return (values - values.mean()) / values.std()


def _turned(rng, centre=(0, 0)):
    y, x = (PLACES - np.reshape(centre, (2, 1, 1)) + WIDTH / 2) % WIDTH - WIDTH / 2
    angle = rng.uniform(0, 2 * np.pi)
    return x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)


def _domes(rng, count, radius, within, exponent, signs=(1,), oval=0.3):
    """Up to `count` that hardly overlap; an `exponent` of 1/2 is a sphere's."""
    thickness, centres = np.zeros((WIDTH, WIDTH)), np.empty((0, 2))
    for centre in rng.uniform(-within, within, (8 * count, 2)):
        if len(centres) == count or np.any(np.hypot(*(centres - centre).T) < 1.5 * radius):
            continue
        along, across = _turned(rng, centre)
        long, short = radius * rng.uniform(0.75, 1.2) * (1 + oval * rng.random() * np.r_[1, -1])
        dome = np.maximum(1 - (along / long) ** 2 - (across / short) ** 2, 0) ** exponent
        thickness += signs[len(centres) % len(signs)] * rng.uniform(0.5, 1) * dome
        centres = np.vstack([centres, centre])
    return thickness


def _cells(rng, count, radius, within):
    """Flat skirts around thick nuclei, with grains."""
    body = _domes(rng, count, radius, within, 1.3)
    return (body + 0.5 * body**4) * (1 + 0.1 * texture(rng, 1.4))


def _mosaic(rng):
    """Cells that touch on all sides, thinnest at their borders and nowhere empty."""
    seeds = np.pad(rng.random((WIDTH, WIDTH)) < rng.uniform(1.5e-3, 4e-3), MARGIN, "wrap")
    distance = ndimage.distance_transform_edt(~seeds)[FRAME]
    return 0.3 + np.exp(-((distance / 8) ** 2)) * (1 + 0.1 * texture(rng, 1.4))


def _target(rng):
    """An etched test pattern: a star's spokes, or a patch of lines."""
    along, across = _turned(rng, rng.uniform(-6, 6, 2))
    if rng.random() < 0.5:
        spokes = np.cos(rng.integers(5, 11) * np.arctan2(across, along)) > 0
        return 1.0 * spokes * (np.hypot(along, across) < 32)
    lines = along / rng.uniform(9, 20) % 1 < 0.5
    return 1.0 * lines * (np.maximum(abs(along), 1.4 * abs(across)) < 28)


def _domains(rng):
    """A soft magnetic film's phase: one slope everywhere, and a ridge along each domain wall.

    Closed flux follows the contours of the distance from a curve.
    """
    if rng.random() < 0.5:  # a patterned rectangle, with its four domains
        along, across = _turned(rng, rng.uniform(-6, 6, 2))
        half = rng.uniform(18, 32, 2)
        depth = np.minimum(half[0] - abs(along), half[1] - abs(across))
        return rng.choice([-1, 1]) * np.maximum(depth, 0)
    side = np.pad(texture(rng, rng.uniform(8, 14)) > 0, MARGIN, "wrap")
    return (ndimage.distance_transform_edt(side) - ndimage.distance_transform_edt(~side))[FRAME]


SPECIMENS = {
    "a few cells": lambda rng: _cells(rng, rng.integers(1, 5), rng.uniform(11, 19), 24),
    "cells cut by the frame": lambda rng: _cells(rng, 16, rng.uniform(12, 22), 85),
    "confluent cells": _mosaic,
    "tissue": lambda rng: 9 + texture(rng, 1.5) + 1.5 * texture(rng, 4) + texture(rng, 10),
    "specks": lambda rng: _domes(rng, rng.integers(15, 70), rng.uniform(4, 7), 90, 1),
    "spheres": lambda rng: _domes(rng, rng.integers(1, 6), rng.uniform(7, 14), 28, 0.5, oval=0),
    "smooth hills": lambda rng: _domes(rng, rng.integers(1, 4), rng.uniform(14, 24), 20, 3),
    "a test target": _target,
    "bumps and pits": lambda rng: _domes(rng, 7, rng.uniform(8, 15), 36, 1.5, signs=(1, -1)),
    "foam": lambda rng: 1 + 0.5 * np.tanh(2 * texture(rng, rng.uniform(2, 4))),
    "magnetic domains": _domains,
}
