"""HDF5 for Fiji and tomopy, and NXtomo for the NeXus tools."""

from pathlib import Path
from typing import Any

import numpy as np

from .._quantities import in_unit
from .output import Output, field_name
from .record import package_version

_LABELS = {"T": "time", "P": "position", "C": "channel"}


def _text(name: str) -> str:
    """As UTF-8 can hold it, which a name that came from a file system need not be."""
    return name.encode(errors="replace").decode().replace("\0", "?")


def _quantity(group: Any, path: str, value: Any, unit: str) -> Any:
    dataset = group.create_dataset(path, data=np.asarray(value, float))
    dataset.attrs["units"] = unit
    return dataset


def _images(group: Any, name: str, output: Output, shape: tuple[int, ...]) -> Any:
    """Contiguous and allocated now, so that plain writes can fill it."""
    import h5py

    layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    dataset = group.create_dataset(name, shape, output.dtype, dcpl=layout)
    dataset.attrs.update(diffphase=output.record, units=output.unit)
    return dataset


def _add_positions(file: Any, output: Output) -> None:
    group, fields = file.create_group("positions"), output.fields
    group["name"] = [_text(p.name or field_name(output, n)) for n, p in enumerate(fields)]
    if output.course.plate and all(position.well for position in fields):
        group["well"] = [_text(field_name(output, n)).split("/")[0] for n in range(len(fields))]
    stage = np.array([position.stage for position in fields], float)
    for axis, values in zip("zyx", stage.T, strict=True):
        if not np.isnan(values).all():
            _quantity(group, f"stage_{axis}", values, "m")


def _describe_axes(file: Any, dataset: Any, output: Output) -> None:
    course = output.course
    labels = [_LABELS.get(letter, "") for letter in output.axes]
    scales = {}
    if "T" in output.axes and (course.times or course.frame_interval):
        steps = np.arange(output.shape[axis := output.axes.index("T")])
        times = course.times or steps * (course.frame_interval or 0)
        scales[axis] = _quantity(file, "time", times, "s")
    if course.angles:
        # Where Data Exchange, and so tomopy, looks for a scan.
        file["exchange/data"], file["implements"] = dataset, "exchange"
        theta = _quantity(file, "exchange/theta", course.angles, "deg")
        if "P" in output.axes:
            axis = output.axes.index("P")
            labels[axis], scales[axis] = "theta", theta
    if any(labels):
        for dimension, label in zip(dataset.dims, [*labels, "y", "x"], strict=True):
            dimension.label = label
    for axis, scale in scales.items():
        scale.make_scale(labels[axis])
        dataset.dims[axis].attach_scale(scale)
    if course.positions:
        _add_positions(file, output)


def lay_out(path: Path, output: Output) -> int:
    """Writes all but the values, and returns their offset."""
    import h5py

    with h5py.File(path, "w") as file:
        dataset = _images(file, output.quantity.replace(" ", "_"), output, output.shape)
        # Fiji needs all of (z, y, x), and takes 1 for unknown.
        sizes = [in_unit(size, "um") for size in output.pixel_size or (1e-6, 1e-6)]
        dataset.attrs["element_size_um"] = [1.0, *sizes]
        _describe_axes(file, dataset, output)
        return int(dataset.id.get_offset())


def check_scan(path: Path, output: Output) -> None:
    """Refuses what NXtomo cannot hold."""
    if output.channels:
        raise ValueError(
            f"cannot write {path}: NXtomo has no place for the channels of the {output.quantity}; "
            "end the name in .h5"
        )
    if output.geometry is None:
        raise ValueError(
            f"cannot write {path}: NXtomo is for the projections of an X-ray scan; "
            "end the name in .h5"
        )
    if not output.course.angles:
        raise ValueError(
            f"cannot write {path}: NXtomo needs each projection's angle, which the files do not "
            "give; pass --angles, such as --angles 0:0.1:179.9deg, or end the name in .h5"
        )
    if len(output.course.angles) != output.count:
        raise ValueError(
            f"cannot write {path}: NXtomo holds one scan, and these are several; "
            "write one output for each, with -o '{name}.nx'"
        )


def _nexus_group(parent: Any, name: str, kind: str) -> Any:
    group = parent.require_group(name)
    group.attrs["NX_class"] = kind
    return group


def lay_out_nxtomo(path: Path, output: Output) -> int:
    """A scan of projections alone, which needs no darks or flats. Returns the values' offset."""
    import h5py

    geometry, pixel_size = output.geometry, output.pixel_size
    assert geometry is not None
    assert pixel_size is not None
    with h5py.File(path, "w") as file:
        file.attrs.update(default="entry", creator=f"diffphase {package_version()}")
        entry = _nexus_group(file, "entry", "NXentry")
        entry.attrs.update(definition="NXtomo", default="data")
        entry["definition"] = "NXtomo"
        instrument = _nexus_group(entry, "instrument", "NXinstrument")
        detector = _nexus_group(instrument, "detector", "NXdetector")
        sample = _nexus_group(entry, "sample", "NXsample")
        data = _images(detector, "data", output, (output.count, *output.shape[-2:]))
        data.attrs.update(interpretation="image", long_name=output.quantity)
        detector["image_key"] = detector["image_key_control"] = np.zeros(output.count, np.int32)
        _quantity(sample, "rotation_angle", output.course.angles, "degree")

        entry["beam"] = beam = _nexus_group(instrument, "beam", "NXbeam")
        _quantity(beam, "incident_energy", geometry.energy / 1e3, "keV")
        _quantity(detector, "distance", geometry.distance, "m")
        magnification = 1.0
        if geometry.source_distance:
            source = _nexus_group(instrument, "source", "NXsource")
            _quantity(source, "distance", -geometry.source_distance, "m")  # It lies upstream.
            magnification += geometry.distance / geometry.source_distance
        _quantity(sample, "propagation_distance", geometry.distance / magnification, "m")
        for axis, size in zip("yx", pixel_size, strict=True):
            _quantity(sample, f"{axis}_pixel_size", size, "m")
            _quantity(detector, f"{axis}_pixel_size", size * magnification, "m")

        for name, (value, attributes) in geometry.nexus.items():
            item = (
                entry.require_group(name)
                if value is None
                else entry.create_dataset(name, data=value)
            )
            item.attrs.update(attributes)
        if "name" not in sample:
            sample["name"] = ""
        plot = _nexus_group(entry, "data", "NXdata")
        plot.attrs.update(signal="data", axes=["rotation_angle", ".", "."])
        for item in (data, detector["image_key"], sample["rotation_angle"]):
            item.attrs["target"] = item.name
            plot[item.name.rpartition("/")[2]] = item
        return int(data.id.get_offset())
