"""drapsweep retrieve."""

import shlex

from drapsweep.pipeline.cli import DONE
from drapsweep.pipeline.measured.calibrate import calibrate
from drapsweep.pipeline.measured.frames import read_frames
from drapsweep.pipeline.measured.request import load_request
from drapsweep.pipeline.messages import say

_TERMS_PRINTED = 12


def main(words: list[str]) -> int:
    request = load_request(words)
    stack = calibrate(request, read_frames(request))
    from drapsweep.pipeline.measured import files, fit, page  # slow to import, so bad input is answered first
    from drapsweep.pipeline.summary.formats import terminal

    files.check_output(request.output)
    say("\n".join(stack.notes))
    found = fit.fit(request, stack)
    say("\n".join(found.notes))
    files.write_files(request, stack, found)
    page.write_report(request, stack, found)
    table = files.coefficients(stack, found)
    largest = table.loc[table["radians"].abs().nlargest(_TERMS_PRINTED).index].sort_index()
    print(terminal(page.coefficient_table(largest, f"The {_TERMS_PRINTED} largest Zernike coefficients")))
    print(f"{page.headline(stack, found)}\nResults: {request.output} (report.html, zernike.csv, result.zarr)")
    say(
        f"To study this instrument: drapsweep run {shlex.quote(str(request.output / 'study.yaml'))} algorithm=raar,drap"
    )
    return DONE
