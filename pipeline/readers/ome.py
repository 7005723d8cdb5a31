"""What the XML of an OME-TIFF says of one of its images."""

import contextlib
import dataclasses
from xml.etree import ElementTree

from drapsweep.pipeline.readers.candidates import Candidate, Channel, Geometry
from drapsweep.solver.model.units import microns_in


def _microns(element: ElementTree.Element, name: str, default_unit: str) -> float | None:
    if microns := microns_in(element.get(f"{name}Unit", default_unit)):
        with contextlib.suppress(KeyError, ValueError):
            return float(element.attrib[name]) * microns
    return None


def _na(root: ElementTree.Element, image: ElementTree.Element) -> str | None:
    """Return the NA of the objective that the image names, or else the only one on its instrument."""
    instruments = root.findall("{*}Instrument")
    objectives = root.findall("{*}Instrument/{*}Objective")
    if named := [each.get("ID") for each in image if each.tag.endswith(("ObjectiveSettings", "ObjectiveRef"))]:
        objectives = [each for each in objectives if each.get("ID") == named[0]]
    elif (instrument := image.find("{*}InstrumentRef")) is not None:
        own = [each for each in instruments if each.get("ID") == instrument.get("ID")]
        objectives = [objective for each in own for objective in each.findall("{*}Objective")]
    apertures = {each.get("LensNA") for each in objectives}
    return apertures.pop() if len(apertures) == 1 else None


def _geometry(pixels: ElementTree.Element) -> Geometry:
    width, height, z_step = (_microns(pixels, f"PhysicalSize{axis}", "um") for axis in "XYZ")
    geometry = Geometry(width, height, z_step)
    first: dict[int, ElementTree.Element] = {}  # of the planes at each z, among the channels and times
    with contextlib.suppress(KeyError, ValueError):  # the positions are only a suggestion
        for plane in pixels.findall("{*}Plane[@PositionZ]"):
            first.setdefault(int(plane.attrib["TheZ"]), plane)
        planes = [first[z] for z in range(len(first))]
        sizes = [microns_in(plane.get("PositionZUnit", "")) for plane in planes]
        positions = [float(plane.attrib["PositionZ"]) * (size or 1) for plane, size in zip(planes, sizes, strict=True)]
        return dataclasses.replace(geometry, positions=tuple(positions), positions_in_microns=all(sizes))
    return geometry


def _channel(element: ElementTree.Element) -> Channel:
    microns = _microns(element, "EmissionWavelength", "nm")
    return Channel(element.get("Name", ""), f"{1000 * microns:g}nm" if microns else "")


def with_ome(candidate: Candidate, text: str, number: int) -> Candidate:
    """Return the candidate with the optics and the channels of the image of that number."""
    try:
        root = ElementTree.fromstring(text)
        image = root.findall("{*}Image")[number]
        pixels = image.findall("{*}Pixels")[0]
    except (ElementTree.ParseError, IndexError):  # tifffile has found the pages without it
        return candidate
    na = _na(root, image)
    return dataclasses.replace(
        candidate,
        header={"optics.na": na} if na else {},
        channels=tuple(map(_channel, pixels.findall("{*}Channel"))),
        geometry=_geometry(pixels),
    )
