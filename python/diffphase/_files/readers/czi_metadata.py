"""What a CZI's XML says of the scale, the optics, the scenes and the times."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from ..metadata import (
    Metadata,
    above_zero,
    immersion_index,
    length,
    pixel_pair,
    signed_step,
    visible,
)
from ..positions import Position, on_a_plate

_DIMENSIONS = ".//Information/Image/Dimensions"


def _optics(root: Element, channel_number: int) -> Metadata:
    def stated(*paths: str) -> float | None:
        return next(filter(None, (above_zero(root.findtext(f".//{path}")) for path in paths)), None)

    channel = f"Information/Image/Dimensions/Channels/Channel[{max(channel_number, 0) + 1}]"
    kinds = ("EmissionWavelength", "IlluminationWavelength/SinglePeak", "ExcitationWavelength")
    colours = (length(stated(f"{channel}/{kind}"), "nm") for kind in kinds)
    objective = "Information/Instrument/Objectives/Objective"
    used = root.find(".//Information/Image/ObjectiveSettings/ObjectiveRef")
    for number, each in enumerate(root.findall(f".//{objective}"), 1):
        if used is not None and each.get("Id") == used.get("Id"):
            objective += f"[{number}]"
            break
    index = stated("ObjectiveSettings/RefractiveIndex", f"{objective}/ImmersionRefractiveIndex")
    return Metadata(
        wavelength=next(filter(visible, colours), None),
        objective_na=stated(f"{objective}/LensNA"),
        condenser_na=stated(f"{channel}/NACondenser"),
        medium_index=index or immersion_index(root.findtext(f".//{objective}/Immersion")),
    )


def _along(root: Element, axis: str, steps: range) -> list[float]:
    """Micrometres along Z or seconds along T, from a list or from a start and an increment."""
    positions = f"{_DIMENSIONS}/{axis}/Positions"
    if listed := list(map(float, root.findtext(f"{positions}/List/Offsets", "").split())):
        return listed if len(listed) == len(steps) else listed[steps.start : steps.stop]
    start, increment = (
        float(root.findtext(f"{positions}/Interval/{name}") or 0) for name in ("Start", "Increment")
    )
    return [start + step * increment for step in steps] if increment else []


def _position(scene: Element | None, dataset: str) -> Position:
    if scene is None:
        return Position(dataset=dataset)
    x, _, y = scene.findtext("CenterPosition", "").partition(",")
    point = next(scene.iterfind("Positions/Position"), Element("none"))
    stage = (length(at, "um") for at in (point.get("Z"), y or point.get("Y"), x or point.get("X")))
    row, column = (above_zero(scene.findtext(f"Shape/{side}Index")) for side in ("Row", "Column"))
    well = (int(row) - 1, int(column) - 1) if row and column else None
    name = scene.get("Name", "")
    return Position(name, (next(stage), next(stage), next(stage)), well, dataset=dataset)


def read_metadata(
    xml: str,
    channel: int,
    spans: Mapping[str, range],
    scenes: Mapping[int, str],
    stamps: Sequence[float],
) -> Metadata:
    """`spans` has the indices along each axis, and `scenes` the name by which each is read."""
    root = ElementTree.fromstring(xml.rstrip("\0") or "<none/>")

    def step(axis: str) -> float | None:
        return length(root.findtext(f".//Scaling/Items/Distance[@Id='{axis}']/Value"), "m") or None

    listed = {each.get("Index"): each for each in root.iterfind(f"{_DIMENSIONS}/S/Scenes/Scene")}
    positions, plate = on_a_plate([_position(listed.get(str(n)), scenes[n]) for n in scenes])
    z = tuple(length(at, "um") or 0.0 for at in _along(root, "Z", spans["Z"]))
    return replace(
        _optics(root, channel),
        pixel_size=pixel_pair(step("Y"), step("X")),
        z=z if len(z) > 1 else None,
        z_step=signed_step(step("Z"), step("X")),
        positions=positions,
        plate=plate,
        times=tuple(_along(root, "T", spans["T"]) or stamps) or None,
    ).doubting_ones()
