"""This script writes stores.zip with the release of store format 2 (commit bdab56d).

    python write.py PATH_OF_ITS_DRAPSWEEP

Each command of commands.json runs in a folder of its own, into its default output. The merged store is made of two
halves of its command's trials. Beside the interrupted store lies `finished`, a copy that the same release resumed and
completed. The search is too short for a second generation, whose points would depend on the version of Optuna.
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
    "algorithm/slow.yaml": "_target_: their_code.slow\n",
    "metric/peak.yaml": "_target_: their_code.peak\n",
    "their_code.py": """\
import os
import time


def slow(iteration):
    if iteration == 1 and "DAWDLE" in os.environ:
        time.sleep(1)
    return 1, 1.45, -0.45, -0.45, 0.45


def peak(zernike, true_zernike):
    return abs(zernike - true_zernike).max()
""",
}


def interrupt(command, folder):
    """Terminate a study once it has saved some runs, and then complete a copy of it in `finished`."""
    driver = subprocess.Popen(["env", "DAWDLE=1", *command], cwd=folder)
    # Every block has its `status` from the start, so the first scores are the sign that runs are being saved.
    while driver.poll() is None and not list(folder.glob("outputs/*/results.zarr/phase_error/c.*")):
        time.sleep(0.05)
    time.sleep(1)
    driver.terminate()
    driver.wait()
    (output,) = folder.glob("outputs/*")
    shutil.copytree(output, folder / "finished")
    subprocess.run([*command, "output=finished"], cwd=folder, check=True)


def merge(command, folder):
    """Run a study as two halves of two trials each, and merge them into its default folder."""
    # A default folder's name does not depend on the number of trials, so the first half gives the name for the whole.
    subprocess.run([*command, "trials=2"], cwd=folder, check=True)
    (output,) = folder.glob("outputs/*")
    output.rename(folder / "first")
    subprocess.run([*command, "first_trial=2", "trials=2", "output=second"], cwd=folder, check=True)
    arguments = ["merge", "first", "second", f"output={output.relative_to(folder)}"]
    subprocess.run([command[0], *arguments], cwd=folder, check=True)
    for half in ("first", "second"):
        shutil.rmtree(folder / half)


def main(drapsweep, scratch):
    for name, arguments in json.loads((HERE / "commands.json").read_text()).items():
        folder = scratch / name
        folder.mkdir(parents=True)
        for file, text in USERS_FILES.items() if "mine" in arguments else ():
            (folder / "mine" / file).parent.mkdir(parents=True, exist_ok=True)
            (folder / "mine" / file).write_text(text)
        command = [drapsweep, arguments[0], *SMALL, *arguments[1:], "cluster.workers=1"]
        if name == "interrupted":
            interrupt(command, folder)
        elif name == "merged":
            merge(command, folder)
        else:
            subprocess.run(command, cwd=folder, check=True)
        (output,) = folder.glob("outputs/*")
        with (folder / "summary.csv").open("w") as table:
            subprocess.run([drapsweep, "report", output, "format=csv"], stdout=table, check=True)
        shutil.rmtree(output / "report")
    for cache in list(scratch.rglob("__pycache__")):
        shutil.rmtree(cache)
    shutil.make_archive(str(HERE / "stores"), "zip", scratch)
    shutil.rmtree(scratch)


if __name__ == "__main__":
    main(sys.argv[1], Path("/tmp/studies"))
