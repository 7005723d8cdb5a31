"""The `retrieve` command, which retrieves the wavefront of a measured stack and writes a report on it."""

import logging
import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from drapsweep.pipeline.api.result import CommandResult
from drapsweep.pipeline.config.parse.python_arguments import Overrides, to_arguments_with_subject
from drapsweep.pipeline.measured.calibrate import calibrate
from drapsweep.pipeline.measured.frames import read_frames
from drapsweep.pipeline.measured.request import load_request

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger(__name__)

_TERMS_PRINTED = 12


@dataclass(frozen=True, repr=False, eq=False)
class RetrievedWavefront(CommandResult):
    """The wavefront that was retrieved from a measured stack.

    Attributes:
        coefficients: the Zernike coefficients, as the rows of zernike.csv.
        output: the folder that holds result.zarr, report.html and study.yaml.
        trust: how far the result can be trusted: "good", "doubtful" or "bad".
    """

    coefficients: "pd.DataFrame"
    output: Path
    trust: str


def retrieve_file(stack: Overrides, overrides: Overrides = ()) -> RetrievedWavefront:
    """Retrieve the wavefront of a measured stack and write its report, as `drapsweep retrieve` does.

    Args:
        stack: the stack's file, or a folder with one image for each plane; or all the command's arguments.
        overrides: the command's keys, as command-line arguments or a mapping.
    """
    request = load_request(to_arguments_with_subject(stack, overrides))
    calibrated = calibrate(request, read_frames(request))
    # These modules are slow to import, so bad input is refused before they are loaded.
    from drapsweep.pipeline.measured import bench_values, fit, outputs, page
    from drapsweep.pipeline.report.tables.formats import to_terminal

    outputs.check_output(request.output)
    log.info("\n".join(calibrated.notes))
    fitted = fit.fit_pupil(request, calibrated)
    log.info("\n".join(fitted.notes))
    outputs.write_files(request, calibrated, fitted)
    page.write_report(request, calibrated, fitted)
    coefficients = outputs.coefficient_dataframe(calibrated, fitted)
    largest = coefficients.loc[coefficients["radians"].abs().nlargest(_TERMS_PRINTED).index].sort_index()
    lines = [
        to_terminal(page.coefficient_table(largest, f"The {_TERMS_PRINTED} largest Zernike coefficients")),
        *([to_terminal(bench_values.bench_table(fitted.bench_values))] if fitted.bench_values else []),
        page.format_headline(calibrated, fitted),
        f"Results: {request.output} (report.html, zernike.csv, result.zarr)",
        str(fitted.trust),
    ]
    study_file = shlex.quote(str(request.output / "study.yaml"))
    log.info(f"To study this instrument: drapsweep run {study_file} algorithm=raar,drap")
    return RetrievedWavefront("\n".join(lines), coefficients, request.output, fitted.trust.level)
