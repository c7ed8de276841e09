"""Small files in microscopes' formats, built from the formats' descriptions."""

import json
import re
import struct
from pathlib import Path

import numpy as np
import zarr
from pylibCZIrw import czi


def save_czi(path, tiles, dimensions="", step=2e-6):
    """Each tile is (image, settings of the library's `write`). `dimensions` is XML."""
    with czi.create_czi(str(path)) as file:
        for image, settings in tiles:
            file.write(np.atleast_3d(image).copy(), **settings)
        file.write_metadata(document_name=" " * 2000)  # Room for our own.
    sizes = "".join(f'<Distance Id="{axis}"><Value>{step}</Value></Distance>' for axis in "XYZ")
    xml = (
        f"<ImageDocument><Metadata><Scaling><Items>{sizes}</Items></Scaling><Information><Image>"
        f"<Dimensions>{dimensions}</Dimensions></Image></Information></Metadata></ImageDocument>"
    ).encode()
    content = Path(path).read_bytes()
    start, end = re.search(rb"(?s)<ImageDocument.*</ImageDocument>", content).span()
    Path(path).write_bytes(content[:start] + xml.ljust(end - start) + content[end:])


def _nikon_entry(name, value):
    label = (name + "\0").encode("utf-16-le")
    if isinstance(value, dict):
        body = b"".join(map(_nikon_entry, value, value.values()))
        sizes = struct.pack("<IQ", len(value), 14 + len(label) + len(body))
        code, content = 11, sizes + body + bytes(8 * len(value))
    elif isinstance(value, str):
        code, content = 8, (value + "\0").encode("utf-16-le")
    else:
        code = 6 if isinstance(value, float) else 3
        content = struct.pack("<d" if code == 6 else "<I", value)
    return bytes([code, len(label) // 2]) + label + content


def save_nd2(path, frames, loops, channels=1, milliseconds=()):
    """`frames` maps numbers to (rows, columns, components); a loop is (type, its parameters)."""
    height, width, components = next(iter(frames.values())).shape
    experiment = {}
    for kind, parameters in reversed(loops):
        inner = {"uiNextLevelCount": 1, "ppNextLevelEx": {"i0": experiment}} if experiment else {}
        experiment = {"eType": kind, "uLoopPars": parameters} | inner
    attributes = {"uiWidth": width, "uiHeight": height, "uiWidthBytes": 2 * width * components}
    attributes |= {"uiComp": components, "uiSequenceCount": len(frames)}
    attributes |= {"uiBpcInMemory": 16, "uiBpcSignificant": 16}
    plane = {"uiCompCount": components // channels, "pFluorescentProbe": {"m_uiColor": 0}}
    planes = {"uiCount": channels, "sPlaneNew": {f"a{n}": plane for n in range(channels)}}
    picture = {"bCalibrated": 1, "dCalibration": 0.25, "sPicturePlanes": planes}
    chunks = {f"ImageDataSeq|{n}!": bytes(8) + frame.tobytes() for n, frame in frames.items()}
    chunks["ImageAttributesLV!"] = _nikon_entry("SLxImageAttributes", attributes)
    chunks["ImageMetadataSeqLV|0!"] = _nikon_entry("SLxPictureMetadata", picture)
    chunks["ImageMetadataLV!"] = _nikon_entry("SLxExperiment", experiment)
    if len(milliseconds):
        chunks["CustomData|AcqTimesCache!"] = np.float64(milliseconds).tobytes()
    with Path(path).open("wb") as stream:

        def write(name, content, room=4072):
            stream.write(struct.pack("<2IQ", 0xABECEDA, room, len(content)))
            stream.write(name.encode().ljust(room, b"\0") + content)

        write("ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0" + bytes(58), 32)
        table = b""
        for name, content in chunks.items():
            table += name.encode() + struct.pack("<QQ", stream.tell(), len(content))
            write(name, content)
        end = b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", stream.tell())
        write("ND2 FILEMAP SIGNATURE NAME 0001!", table + end)


def _micro_manager_pages(start, images, entries):
    """The pages, and for each the offsets of its header, its pixels and its JSON."""
    content, places = b"", []
    for number, (image, own) in enumerate(zip(images, entries, strict=True)):
        text, header = json.dumps(own).encode().ljust(400), start + len(content)
        pixels = header + 162  # Micro-Manager's headers have 13 tags.
        after = pixels + image.nbytes
        height, width = image.shape
        numbers = {254: 0, 256: width, 257: height, 258: 16, 259: 1, 262: 1, 273: pixels, 274: 1}
        numbers |= {277: 1, 278: height, 279: image.nbytes, 284: 1}
        tags = [(code, 4, 1, value) for code, value in numbers.items()] + [(51123, 2, 400, after)]
        content += struct.pack("<H", 13) + b"".join(struct.pack("<HHII", *tag) for tag in tags)
        content += struct.pack("<I", after + 400 if number + 1 < len(images) else 0)
        content += image.tobytes() + text
        places.append((header, pixels, after))
    return content, places


def save_ndtiff(folder, images, entries, version=3):
    """Each of the `entries` has its place under "Axes"."""
    folder = Path(folder, "Full resolution" if version == 2 else "")
    folder.mkdir(parents=True)
    name = b"run_NDTiffStack.tif"
    marks = (483729, 2, 2355492, 8) if version == 2 else (483729, 3, 0, 2355492, 8)
    head = struct.pack(f"<{len(marks)}I", *marks) + b"{}".ljust(8)
    pages, places = _micro_manager_pages(8 + len(head), images, entries)
    (folder / name.decode()).write_bytes(b"II*\0" + struct.pack("<I", 8 + len(head)) + head + pages)
    with (folder / "NDTiff.index").open("wb") as index:
        for image, own, (_, pixels, text) in zip(images, entries, places, strict=True):
            for word in (json.dumps(own["Axes"]).encode(), name):
                index.write(struct.pack("<I", len(word)) + word)
            index.write(struct.pack("<8I", pixels, *image.shape[::-1], 1, 0, text, 400, 0))


def save_mmstack(path, images, entries, summary):
    """Each of the `entries` has its channel, slice, frame and position under "Index"."""
    text = json.dumps({"MicroManagerVersion": "2.0"} | summary).encode().ljust(400)
    pages, places = _micro_manager_pages(440, images, entries)
    rows = [(*own["Index"], place[0]) for own, place in zip(entries, places, strict=True)]
    head = struct.pack("<9I", 440, 54773648, 440 + len(pages), 0, 0, 0, 0, 2355492, 400)
    table = struct.pack("<2I", 3453623, len(rows)) + np.uint32(rows).tobytes()
    Path(path).write_bytes(b"II*\0" + head + text + pages + table)


def describe(group, **attributes):
    """OME-Zarr 0.5 in Zarr 3, and 0.4 in Zarr 2."""
    is_new = group.metadata.zarr_format == 3
    group.attrs.update({"ome": attributes | {"version": "0.5"}} if is_new else attributes)
    return group


def save_pyramid(group, data, scale, translation=None, **settings):
    kinds = {"t": {"type": "time", "unit": "minute"}, "c": {"type": "channel"}}
    space = {"type": "space", "unit": "micrometer"}
    names = "tczyx" if data.ndim == 5 else "tzyx"[-data.ndim :]
    steps = [{"type": "scale", "scale": scale}]
    steps += [{"type": "translation", "translation": translation}] if translation else []
    axes = [{"name": name} | kinds.get(name, space) for name in names]
    level = {"path": "0", "coordinateTransformations": steps}
    describe(group, multiscales=[{"axes": axes, "datasets": [level]}])
    return group.create_array("0", data=data, **settings)


def save_plate(path, fields, version=2):
    """`fields` maps paths such as "B/2/0" to (time, z, y, x). The plate has 2 x 3 wells."""
    plate = zarr.create_group(str(path), zarr_format=version)
    wells = list(dict.fromkeys(name[:3] for name in fields))
    layout = {
        "name": "screen",
        "rows": [{"name": name} for name in "AB"],
        "columns": [{"name": name} for name in "123"],
        "acquisitions": [{"id": 7, "name": "day 1"}],
        "wells": [
            {"path": well, "rowIndex": "AB".index(well[0]), "columnIndex": int(well[2]) - 1}
            for well in wells
        ],
    }
    describe(plate, plate=layout)
    for well in wells:
        images = [{"path": name[4:], "acquisition": 7} for name in fields if name[:3] == well]
        describe(plate.create_group(well), well={"images": images})
    for number, (name, data) in enumerate(fields.items()):
        save_pyramid(plate.create_group(name), data, [5, 2, 0.5, 0.5], [0, 30, 1000 * number, -40])
