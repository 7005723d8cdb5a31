"""This script writes stores.zip with the release of store format 1 (commit f65f2d8).

    python write.py PATH_OF_ITS_DRAPSWEEP

Each command of commands.json runs in a folder of its own, into its default output. Beside the interrupted store lies
`finished`, a copy that the same release resumed and completed.
"""

import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

HERE = Path(__file__).parent
SMALL = ["optics.size=64", "iterations=10", "polish=2"]
USERS_FILES = {
    "algorithm/flaky.yaml": "_target_: their_code.flaky\n",
    "algorithm/slow.yaml": "_target_: their_code.slow\n",
    "algorithm/my_raar.yaml": "_target_: drapsweep.solver.algorithms.raar\nrelaxation: 0.6\n",
    "diversity/wide.yaml": "_target_: drapsweep.solver.diversity.Defocus\ndefocus: [-1.5, 0, 1.5]\n",
    "diversity/stretched.yaml": "_target_: their_code.stretched\n",
    "their_code.py": """\
import os
import time

from drapsweep.solver.algorithms import drap
from drapsweep.solver.diversity import Defocus


def flaky(gain=1.0):
    if gain > 1:
        raise ValueError("too much gain")
    return drap(0.4 * gain)


def slow(iteration):
    if iteration == 1 and "DAWDLE" in os.environ:
        time.sleep(0.5)
    return drap()


def stretched(optics, scale=1.0):
    return scale * Defocus((-1, 0, 1))(optics)
""",
}


def interrupt(command, folder):
    """Terminate a study once it has saved some runs, and then complete a copy of it in `finished`."""
    driver = subprocess.Popen(["env", "DAWDLE=1", *command], cwd=folder)
    while not list(folder.glob("outputs/*/results.zarr/status/c.*")):
        time.sleep(0.05)
    time.sleep(1)
    driver.terminate()
    driver.wait()
    (output,) = folder.glob("outputs/*")
    shutil.copytree(output, folder / "finished")
    subprocess.run([*command, "output=finished"], cwd=folder, check=True)


def main(drapsweep, scratch):
    for name, arguments in json.loads((HERE / "commands.json").read_text()).items():
        folder = scratch / name
        folder.mkdir(parents=True)
        for file, text in USERS_FILES.items() if "mine" in arguments else ():
            (folder / "mine" / file).parent.mkdir(parents=True, exist_ok=True)
            (folder / "mine" / file).write_text(text)
        if name == "interrupted":
            interrupt([drapsweep, *arguments, *SMALL], folder)
        else:
            subprocess.run([drapsweep, *arguments, *SMALL], cwd=folder, check=name != "failed")
        (output,) = folder.glob("outputs/*")
        with (folder / "summary.csv").open("w") as table:
            subprocess.run([drapsweep, "report", output, "format=csv"], stdout=table, check=True)
        shutil.rmtree(output / "report")
    shutil.make_archive(str(HERE / "stores"), "zip", scratch)
    shutil.rmtree(scratch)


if __name__ == "__main__":
    main(sys.argv[1], Path("/tmp/studies"))
