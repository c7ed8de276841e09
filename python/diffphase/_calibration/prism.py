"""A pyramid as the planes of its faces, which can also turn and form a roof."""

import numpy as np

from .._shapes.shape import Shape

CORNERS = np.array([(-1, -1), (-1, 1), (1, -1), (1, 1)])


def as_prism(shape: Shape) -> Shape:
    """Return the same mask with those parameters. Any other shape stays as it is."""
    if shape.name != "pyramid":
        return shape
    given = {name: value for name, value in shape.parameters.items() if value is not None}
    if "faces" not in given:
        places = abs(given.get("c", 1.0)) / (2 * np.pi) * CORNERS + given.pop("offsets", 0)
        given["faces"] = places.tolist()
    flaws = {"defocus": 0.0} | ({"roof": 0.0} if len(given["faces"]) == 4 else {})
    return Shape("pyramid", **flaws | given)


def rotation_of(shape: Shape) -> float | None:
    """Return the degrees from +x towards +y by which a prism's edge lies off the x axis."""
    faces = shape.parameters.get("faces") if shape.name == "pyramid" else None
    if faces is None:
        return None
    places = (faces - np.mean(faces, axis=0)) @ np.array([1j, 1])
    turned = -np.sum((places / np.abs(places)) ** len(faces))
    return float(np.degrees(np.angle(turned) / len(faces)))
