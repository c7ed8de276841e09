import numpy as np
import pytest
from focus_cases import noisy_far_stack
from preparation_stacks import UNEVEN_Z, photographed, propagate, specimen

from diffphase._tie.focus import find_focus

EVEN_Z = np.arange(-2, 3) * 4e-6


def stack_of(kind, z, strength=1j, photons=3000):
    return photographed(propagate(np.exp(strength * specimen(kind, 3)), z), photons)


@pytest.mark.parametrize("kind", ["texture", "cell", "cells", "discs"])
@pytest.mark.parametrize("photons", [None, 3000])
@pytest.mark.parametrize(
    ("z", "focus"),
    [(EVEN_Z, 0), (EVEN_Z, 1.7e-6), (EVEN_Z, -8e-6), (EVEN_Z, 7e-6), (UNEVEN_Z, -6e-6)],
)
def test_focus_between_planes_and_at_the_end(kind, photons, z, focus):
    stack = stack_of(kind, z - focus, photons=photons)
    assert find_focus(stack, z) == pytest.approx(focus, abs=0.25e-6)


def test_two_planes_around_the_focus_suffice():
    z = np.array([-1e-6, 2e-6])
    assert find_focus(stack_of("cell", z), z + 5e-6) == pytest.approx(5e-6, abs=0.1e-6)


def test_order_unit_flux_absorption_and_a_field_stop_do_not_mislead():
    y, x = np.indices((384, 384)) - 192
    field = np.exp(1j * specimen("texture", 3) - 0.05 * specimen("cells", 8))
    stack = propagate(field * np.clip((75 - np.hypot(y, x)) / 4, 0, 1), EVEN_Z - 1e-6)
    found = find_focus(stack, EVEN_Z)
    assert found == pytest.approx(1e-6, abs=0.25e-6)
    order = [3, 0, 4, 2, 1]
    scaled = stack[order] * np.linspace(1, 2, 5)[:, None, None]
    assert find_focus(scaled, 1e6 * EVEN_Z[order]) == pytest.approx(1e6 * found)


@pytest.mark.parametrize("kind", ["texture", "cells", "discs"])
@pytest.mark.parametrize(
    ("strength", "z"),
    [(0, EVEN_Z), (-0.5, EVEN_Z), (-0.5, UNEVEN_Z), (1j, EVEN_Z + 15e-6)],
    ids=["empty", "absorbing", "absorbing far", "outside"],
)
def test_refuses_when_it_cannot_tell(kind, strength, z):
    with pytest.raises(ValueError, match="give the focus as a number"):
        find_focus(stack_of(kind, z, strength), z)


def test_a_focus_a_whole_step_beyond_far_planes_is_refused():
    z = np.array([-20, -8, 0, 8, 20]) * 1e-6
    images, _ = noisy_far_stack("crowded", 128, z=z - 32e-6)
    with pytest.raises(ValueError, match="outside"):
        find_focus(images, z)


def test_one_plane_is_refused():
    with pytest.raises(ValueError, match="two or more planes"):
        find_focus(np.ones((1, 32, 32)), [0])
