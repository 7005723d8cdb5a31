"""The parsing of an OME-TIFF's XML, for the NA, channels, pixel size and plane positions of one of its images."""

import contextlib
import dataclasses
from xml.etree import ElementTree

from drapsweep.pipeline.readers.file_arrays import Channel, FileArray, FileGeometry
from drapsweep.solver.model.units import microns_per_unit


def _read_microns(element: ElementTree.Element, name: str, default_unit: str) -> float | None:
    """Return the length in an element's attribute `name`, in µm, or None if it is missing or cannot be read."""
    if microns := microns_per_unit(element.get(f"{name}Unit", default_unit)):
        with contextlib.suppress(KeyError, ValueError):
            return float(element.attrib[name]) * microns
    return None


def _read_na(root: ElementTree.Element, image: ElementTree.Element) -> str | None:
    """Return the NA of the objective that the image names, or None if that is not clear.

    If the image names no objective, all the objectives of its instrument must have the same NA. If it names no
    instrument either, all the objectives in the file must.
    """
    instruments = root.findall("{*}Instrument")
    objectives = root.findall("{*}Instrument/{*}Objective")
    if named := [each.get("ID") for each in image if each.tag.endswith(("ObjectiveSettings", "ObjectiveRef"))]:
        objectives = [each for each in objectives if each.get("ID") == named[0]]
    elif (instrument := image.find("{*}InstrumentRef")) is not None:
        own = [each for each in instruments if each.get("ID") == instrument.get("ID")]
        objectives = [objective for each in own for objective in each.findall("{*}Objective")]
    apertures = {each.get("LensNA") for each in objectives}
    return apertures.pop() if len(apertures) == 1 else None


def _read_geometry(pixels: ElementTree.Element) -> FileGeometry:
    width, height, z_step = (_read_microns(pixels, f"PhysicalSize{axis}", "um") for axis in "XYZ")
    geometry = FileGeometry(width, height, z_step)
    first: dict[int, ElementTree.Element] = {}  # the first Plane element at each z index, of any channel and time
    with contextlib.suppress(KeyError, ValueError):  # the positions are only suggestions, so do without faulty ones
        for plane in pixels.findall("{*}Plane[@PositionZ]"):
            first.setdefault(int(plane.attrib["TheZ"]), plane)
        planes = [first[z] for z in range(len(first))]
        unit_factors = [microns_per_unit(plane.get("PositionZUnit", "")) for plane in planes]
        positions = [
            float(plane.attrib["PositionZ"]) * (size or 1) for plane, size in zip(planes, unit_factors, strict=True)
        ]
        return dataclasses.replace(geometry, positions=tuple(positions), positions_in_microns=all(unit_factors))
    return geometry


def _read_channel(element: ElementTree.Element) -> Channel:
    microns = _read_microns(element, "EmissionWavelength", "nm")
    return Channel(element.get("Name", ""), f"{1000 * microns:g}nm" if microns else "")


def add_ome_metadata(array: FileArray, text: str, index: int) -> FileArray:
    """Return the array with the NA, channels and geometry that the XML `text` states for the image with this index."""
    try:
        root = ElementTree.fromstring(text)
        image = root.findall("{*}Image")[index]
        pixels = image.findall("{*}Pixels")[0]
    except (ElementTree.ParseError, IndexError):
        return array  # the pixels can still be read, because tifffile has already found them
    na = _read_na(root, image)
    return dataclasses.replace(
        array,
        header={"optics.na": na} if na else {},
        channels=tuple(map(_read_channel, pixels.findall("{*}Channel"))),
        geometry=_read_geometry(pixels),
    )
