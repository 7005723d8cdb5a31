"""The wavefront of a measured stack."""

import logging
import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from drapsweep.pipeline.api.printed import Printed
from drapsweep.pipeline.config.parse.mappings import Overrides, subject_and_words
from drapsweep.pipeline.measured.calibrate import calibrate
from drapsweep.pipeline.measured.frames import read_frames
from drapsweep.pipeline.measured.request import load_request

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger(__name__)

_TERMS_PRINTED = 12


@dataclass(frozen=True, repr=False, eq=False)
class Retrieved(Printed):
    """The wavefront of a measured stack.

    Attributes:
        coefficients: the rows of zernike.csv.
        output: the folder with result.zarr, report.html and study.yaml.
        trust: "good", "doubtful" or "bad".
    """

    coefficients: "pd.DataFrame"
    output: Path
    trust: str


def retrieve_file(stack: Overrides, overrides: Overrides = ()) -> Retrieved:
    """Retrieve the wavefront of a measured stack and write its report, as `drapsweep retrieve` does.

    Args:
        stack: the file, or a folder of one image a plane; or all the command's words.
        overrides: the command's keys, as words or a mapping.
    """
    request = load_request(subject_and_words(stack, overrides))
    calibrated = calibrate(request, read_frames(request))
    from drapsweep.pipeline.measured import files, fit, page, readings  # slow to import, so bad input goes first
    from drapsweep.pipeline.report.tables.formats import terminal

    files.check_output(request.output)
    log.info("\n".join(calibrated.notes))
    found = fit.fit(request, calibrated)
    log.info("\n".join(found.notes))
    files.write_files(request, calibrated, found)
    page.write_report(request, calibrated, found)
    coefficients = files.coefficients(calibrated, found)
    largest = coefficients.loc[coefficients["radians"].abs().nlargest(_TERMS_PRINTED).index].sort_index()
    lines = [
        terminal(page.coefficient_table(largest, f"The {_TERMS_PRINTED} largest Zernike coefficients")),
        *([terminal(readings.bench_table(found.readings))] if found.readings else []),
        page.headline(calibrated, found),
        f"Results: {request.output} (report.html, zernike.csv, result.zarr)",
        str(found.trust),
    ]
    study_file = shlex.quote(str(request.output / "study.yaml"))
    log.info(f"To study this instrument: drapsweep run {study_file} algorithm=raar,drap")
    return Retrieved("\n".join(lines), coefficients, request.output, found.trust.level)
