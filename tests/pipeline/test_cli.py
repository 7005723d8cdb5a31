import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from drapsweep.pipeline.cli.completion import candidates
from drapsweep.pipeline.schema.commands import COMMANDS


def test_help_and_version_load_nothing_heavy():
    code = f"""
import sys
from drapsweep.pipeline.cli import main
for words in [["--version"], ["--help"], *([name, "--help"] for name in {list(COMMANDS)})]:
    assert main(words) == 0
print("loaded:", *{{"dask", "llvmlite", "xarray", "hydra"}} & set(sys.modules))
"""
    out = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert out.endswith("loaded:\n")
    assert out.count("examples:") == len(COMMANDS)
    assert "camera, none, paper" in out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["rnu"], "Did you mean run"),
        (["study=paper"], "drapsweep run study=paper"),
        (["status"], "folder"),
        (["report", "nowhere"], "nowhere"),
    ],
)
def test_a_wrong_command(drapsweep, words, message):
    result = drapsweep(*words)
    assert result.status == 2
    assert message in result.err


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("re", ["report", "retrieve"]),
        ("run noise.s", ["noise.saturation=", "noise.snr_db="]),
        ("run algorithm=ap,r", ["algorithm=ap,raar"]),
        ("plan constraint=a", ["constraint=amplitude"]),
        ("report out for", ["format="]),
        ("report ", []),
        ("run --config-dir . algorithm=m", ["algorithm=mine", "algorithm=misell"]),
    ],
)
def test_completion(line, expected):
    Path("algorithm").mkdir()
    Path("algorithm/mine.yaml").touch()
    assert candidates(f"drapsweep {line}") == expected


@pytest.mark.skipif(not shutil.which("bash"), reason="no bash")
def test_completion_in_bash():
    script = (
        'eval "$(drapsweep completion bash)"; COMP_LINE="drapsweep run study=pa"; COMP_POINT=99; _drapsweep; '
        'echo "${COMPREPLY[@]}"'
    )
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    assert subprocess.check_output(["bash", "-c", script], text=True, env=os.environ | {"PATH": path}) == "paper\n"
