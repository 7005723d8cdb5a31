"""What `drapsweep retrieve` writes: the coefficients, the arrays, and a study of the same instrument."""

import dataclasses
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from drapsweep.pipeline.config.study_file import as_yaml
from drapsweep.pipeline.measured.calibrate import Calibrated
from drapsweep.pipeline.measured.fit import Fit, all_notes
from drapsweep.pipeline.measured.request import Request
from drapsweep.pipeline.report.tables import formats
from drapsweep.pipeline.store import files
from drapsweep.pipeline.store.chunks import DurableStore
from drapsweep.pipeline.store.folder import STORE
from drapsweep.pipeline.versions import library_versions
from drapsweep.solver.errors import InputError
from drapsweep.solver.likelihood.bench.findings import Reading
from drapsweep.solver.model.diversity import Stage
from drapsweep.solver.model.zernike import ORDERINGS, fringe_terms, index_of, term_name
from drapsweep.solver.phase.coefficients import phase_map

BEADS = "chosen_bead"  # the figure that only a field has
_RESULT = "result.zarr"
_OURS = (_RESULT, "zernike.csv", "study.yaml", "report.html", "pupil.", "planes.", "coefficients.", f"{BEADS}.")
_SIGNIFICANT = 3  # standard errors
CONVENTIONS = (
    "The pupil is A·exp(+iΦ), and an image is |F(pupil · exp(iφ))|², with F the forward transform, exp(−2πi…). "
    "A stage position z adds φ = −2πz·√((index/λ)² − k²), and with z_step, z grows with the plane's number. "
    "x counts an image's columns and y its rows; θ = atan2(y, x), and m ≥ 0 is the cosine. Pictures have y upwards. "
    "Coefficients are RMS over the disc. Reversing z turns the pupil by 180° and negates Φ."
)


def check_output(output: Path) -> None:
    """An earlier result may be replaced. Nothing else is."""
    try:
        names = [path.name for path in output.iterdir() if not path.name.startswith(".")] if output.exists() else []
    except OSError as error:
        raise InputError(f"output={output} cannot be used ({error.strerror}): choose a new or empty folder.") from None
    earlier = any(name.startswith(_RESULT) for name in names)
    if clashes := [name for name in names if not earlier and name.startswith((*_OURS, STORE))]:
        raise InputError(
            f"output={output} holds {clashes[0]}, which retrieve did not write. It was left untouched: "
            "choose another folder."
        )


def coefficients(stack: Calibrated, fit: Fit) -> pd.DataFrame:
    terms = fringe_terms()
    nanometres = stack.nanometres_a_radian
    columns = {"n": [n for n, _ in terms], "m": [m for _, m in terms]}
    columns |= {ordering: [index_of(term, ordering) for term in terms] for ordering in ORDERINGS}
    values = {"radians": fit.zernike, "nanometres": fit.zernike * nanometres}
    errors = {"radians_error": fit.zernike_error, "nanometres_error": fit.zernike_error * nanometres}
    return pd.DataFrame({**columns, "name": list(map(term_name, terms)), **values, **errors})


def _dataset(request: Request, stack: Calibrated, fit: Fit) -> xr.Dataset:
    instrument = stack.instrument
    table = coefficients(stack, fit)
    key = stack.position_key
    image = ("plane", "y", "x")
    pupil = ("pupil_y", "pupil_x")
    variables: dict[str, tuple[Any, Any, str, str]] = {
        "zernike": ("term", fit.zernike, "Zernike coefficients", "rad"),
        "zernike_error": ("term", fit.zernike_error, "their standard errors", "rad"),
        "phase": (pupil, phase_map(instrument, fit.zernike), "smoothed phase, piston removed", "rad"),
        "amplitude": (pupil, fit.amplitude, "pupil amplitude", "1"),
        "images": (image, stack.images.astype(np.float32), "centred images, bad pixels filled in", "counts"),
        "model_images": (image, fit.model_images.astype(np.float32), "images of the retrieved pupil", "counts"),
        "fitted": (image, fit.fitted, "pixels that the fit used", "1"),
        "rms": ((), fit.rms(instrument), "RMS of the phase without piston, tilt and defocus", "rad"),
        "strehl": ((), fit.strehl(instrument), "Strehl ratio without tilt and defocus", "1"),
        "background": ((), fit.background, "background", "counts"),
        "misfit": ((), fit.misfit, "misfit in standard deviations", "1"),
        "term": ("term", table["fringe"].to_numpy(), "Fringe index", "1"),
        "n": ("term", table["n"].to_numpy(), "radial order", "1"),
        "m": ("term", table["m"].to_numpy(), "azimuthal order", "1"),
        "plane": ("plane", stack.numbers, "the plane's number in the file", "1"),
        key: ("plane", fit.positions(stack), "position from the focal plane", "um" if key == "z" else "1"),
    }
    for each in fit.readings:
        dims = "plane" if each.is_of_planes else ()
        variables[each.name] = dims, each.reading.value, each.long_name, each.units
        variables[f"{each.name}_error"] = dims, each.reading.error, "its standard error", each.units
    attributes = {
        "format_version": 1,
        "command": request.command,
        "versions": library_versions(),
        "optics": json.dumps(dataclasses.asdict(instrument.camera_optics)),
        "centre": list(stack.centre),
        "conventions": CONVENTIONS,
        "notes": all_notes(stack, fit),
        "trust": fit.trust.level,
        "advice": [fit.trust.summary, *fit.trust.advice],
    }
    described = {
        name: (dims, values, {"long_name": words, "units": units})
        for name, (dims, values, words, units) in variables.items()
    }
    return xr.Dataset(described, attrs=attributes).set_coords(["n", "m", key])


def _fitted_or_stated(reading: Reading, stated: float) -> float:
    """The fitted value, if the images show that it is not the stated one."""
    if abs(reading.value - stated) < _SIGNIFICANT * reading.error:
        return stated
    return float(f"{float(reading.value):.4g}")


def _instrument(request: Request, stack: Calibrated, fit: Fit) -> dict[str, Any]:
    optics = stack.instrument.camera_optics
    imaging = request.imaging
    pupil = {"pupil": request.pupil.name} | {f"pupil.{name}": value for name, value in request.pupil.parameters.items()}
    positions = fit.positions(stack)
    if findings := fit.findings:
        optics = dataclasses.replace(optics, na=min(_fitted_or_stated(findings.na, optics.na), optics.index))
        widths: dict[str, Any] = {name: _fitted_or_stated(reading, 0) for name, reading in findings.widths.items()}
        imaging = dataclasses.replace(imaging, **widths, vectorial=findings.imaging.vectorial)
        positions = positions * _fitted_or_stated(findings.z_scale, 1)
        if findings.obscuration and request.pupil.name == "circular":
            obscuration = _fitted_or_stated(findings.obscuration, 0)
            pupil = {"pupil": "obscured", "pupil.obscuration": obscuration, "pupil.spiders": 0}
    return {
        **{f"optics.{name}": value for name, value in dataclasses.asdict(optics).items()},
        **{f"imaging.{name}": value for name, value in dataclasses.asdict(imaging).items() if value},
        **pupil,
        "diversity": "stage" if isinstance(stack.planes, Stage) else "five",  # whose defocus is then replaced
        f"diversity.{stack.position_key}": positions.round(6).tolist(),
    }


def _study(request: Request, stack: Calibrated, fit: Fit) -> str:
    content = _instrument(request, stack, fit)
    content |= {
        "wavefront": "coefficients",
        "wavefront.ordering": "fringe",
        "wavefront.coefficients": fit.zernike.round(6).tolist(),
    }
    return (
        "# The measured instrument and wavefront. Give this file to `drapsweep run` or `drapsweep tune`.\n"
        + as_yaml(content)
    )


def write_files(request: Request, stack: Calibrated, fit: Fit) -> None:
    store = request.output / _RESULT
    files.recover(store)
    with warnings.catch_warnings(action="ignore"):  # of consolidated metadata, without which xarray warns on reading
        _dataset(request, stack, fit).to_zarr(DurableStore(files.draft_of(store)), zarr_format=3)
    files.adopt_draft(store)
    files.write_atomically(request.output / "zernike.csv", formats.csv(coefficients(stack, fit)).encode())
    files.write_atomically(request.output / "study.yaml", _study(request, stack, fit).encode())
