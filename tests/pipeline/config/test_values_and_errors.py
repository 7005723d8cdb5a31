"""Tests of how values and study files are read, and of the messages for common mistakes in them."""

import math
import re
from pathlib import Path

import pytest
from studies import ROOT

from drapsweep.pipeline import InputError
from drapsweep.pipeline.config.study import load_study
from drapsweep.pipeline.config.study_file import format_study_file

STUDY = (
    "# étude\ntrials: 5\nnoise:\n  snr_db: 20\nlabel: Café\nsweep:\n  algorithm: [ap, drap]\n  relaxation: "
    "range(0.1, 0.4, 0.1)\n"
)
ARGUMENTS = ["trials=5", "noise.snr_db=20", "algorithm=ap,drap", "relaxation=0.3,0.1,0.2"]  # the same sweep as STUDY


def load_sweep(*arguments):
    return load_study(arguments).sweep


@pytest.mark.parametrize(
    ("argument", "key", "values"),
    [
        ("algorithm=DRAP", "algorithm", ["drap"]),
        *((f"{name}=0.4", "relaxation", [0.4]) for name in ("λ", "lambda", "beta", "+relaxation")),
        *((f"noise.snr_db={text}", "noise.snr_db", [math.inf]) for text in ("inf", ".inf")),
        ("noise.snr_db=-.5", "noise.snr_db", [-0.5]),
        ("noise.snr_db=0,10", "noise.snr_db", [0, 10]),
        ("iterations=1e3", "iterations", [1000]),
        ("optics.wavelength=520nm", "optics.wavelength", [0.52]),
        ("optics.wavelength=0.52µm", "optics.wavelength", [0.52]),
        ("relaxation=range(0.1,0.4,0.1)", "relaxation", [0.1, 0.2, 0.3]),
        ("algorithm=glob(*dr)", "algorithm", ["cdr", "dr", "kmdr"]),
        ("diversity.defocus=[0,1],[-1,0,1]", "diversity.defocus", [[0, 1], [-1, 0, 1]]),
        ("refine=true,false", "refine", [False, True]),
    ],
)
def test_values_are_read_as_people_type_them(argument, key, values):
    assert load_sweep("-m", argument).values(key) == values


def test_an_output_may_have_accents_and_spaces():
    assert load_study(["output=/data/josé/my run"]).output == Path("/data/josé/my run")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["trails=3"], "Did you mean trials"),
        (["snr_db=3"], "Did you mean noise.snr_db"),
        (["algorithm=drpa"], "Did you mean drap"),
        (["algorithm=raar,drap", "relaxation=1.5"], r"relaxation=1.5.*raar \(0, 1\]"),
        (["algorithm=ap", "relaxation=0.5"], "no use with algorithm=ap"),
        (["noise=none", "noise.snr_db=3"], "no use with noise=none"),
        (["relaxation=0.2,0.20"], "more than once"),
        (["algorithm=ap,,drap"], "empty value"),
        (["relaxation=range(1,0,0.1)"], "0 values"),
        (["optics.pixel_size=0.44,6.5"], "too undersampled"),
        (["optics.wavelength=633"], "633nm"),
        (["relaxation=0,45"], "0.45"),  # taken for a decimal comma
        (["epsilon=choice(1,5, 2,7)"], "ambiguous"),
        (["relaxation=0:1:0.1"], r"range\(0,1,0.1\)"),
        (["algorithm=ap,", "drap"], "algorithm=ap,drap"),
        (["trials=0"], "trials=0"),
        (["trials=1e9"], "limit"),
        (["optics.size=100000"], "4,096"),
        (["relaxation=range(0,1,1e-12)"], "limit"),
        (["cluster=slurm", "cluster.queue=a;rm -rf"], "cluster.queue"),
        (["missing.yaml"], "missing.yaml"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(drapsweep, arguments, message):
    with pytest.raises(InputError, match=message):
        load_study(arguments)
    result = drapsweep("run", *arguments)
    assert result.status == 2
    assert result.out == ""
    assert result.err.count("\n") == 1
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("arguments", "suggestions"),
    [
        ("algorithm.polish=3", ["polish"]),
        ("algorithm.lambda=0.3", ["relaxation"]),
        ("algorithm.relax=0.3", ["relaxation"]),
        ("noise.seed=2", ["seed"]),
        ("noise.snr=3", ["noise.snr_db"]),
        ("optics.snr_db=3", ["noise.snr_db"]),
        ("optic.size=64", ["optics.size"]),
        ("algorithm.foo=3", []),
        ("noise.foo=3", []),
        ("diversity.plane=3", []),
        ("~algorithm.polish", ["polish"]),
        ("seed=${algorithm.polish}", ["polish"]),
        ("algorithm=ap,drap polish=1,2 zip=[algorithm,algorithm.polish]", ["polish"]),
        ("algorithm=ap,drap polish=1,2 exclude=[{algorithm.polish:1}]", ["polish"]),
    ],
)
def test_a_key_is_suggested_for_its_name_and_not_for_its_section(arguments, suggestions):
    with pytest.raises(InputError) as refusal:
        load_study(arguments.split())
    assert re.findall(r"Did you mean (\S+)\?", str(refusal.value)) == suggestions


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("text", [STUDY, STUDY.replace("\n", "\r\n"), STUDY.replace("noise:\n  ", "noise.")])
def test_a_study_file_is_read_in_any_encoding_and_with_any_line_endings(encoding, text):
    (path := Path("mes études", "s.yaml")).parent.mkdir()
    path.write_bytes(text.encode(encoding))
    study = load_study([str(path)])
    assert study.sweep == load_sweep(*ARGUMENTS)
    assert study.options.label == "Café"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("trials: 3\nrelaxation: 0,45\n", "line 2.*0.45"),
        ("sweep:\n  relaxation: 0:1:0.1\n", r"line 2.*range\("),
        ("noise.snr_db: 3\nnoise:\n  snr_db: 4\n", "line 3.*line 1"),
        ("sweep:\n\talgorithm: [ap]\n", "line 2.*tabs"),
        ("sweep:\n  relaxation: [0.1 0.2]\n", "line 2.*0.1,0.2"),
        ("iteratons: 3\n", "line 1.*iterations"),
        ("algorithm: [ap, drap]\n", "line 1.*sweep:"),
    ],
)
def test_an_error_in_a_file_names_its_line(text, message):
    Path("s.yaml").write_text(text)
    with pytest.raises(InputError, match=f"s.yaml, {message}"):
        load_study(["s.yaml"])


def test_an_empty_file_is_not_the_default_study():
    Path("s.yaml").touch()
    with pytest.raises(InputError, match="sets no key"):
        load_study(["s.yaml"])


def test_the_command_line_wins_over_the_file():
    Path("s.yaml").write_text(STUDY, "utf-8")
    assert load_sweep("algorithm=raar", "s.yaml").fixed["algorithm"] == "raar"


def test_each_algorithm_may_have_its_own_relaxations():
    Path("s.yaml").write_text(
        "sweep:\n  algorithm: [raar, drap]\n  relaxation:\n    raar: [0.8, 0.9]\n    drap: range(0, 0.2, 0.1)\n"
    )
    loaded = load_sweep("s.yaml")
    assert loaded.values_for("raar", "relaxation") == [0.8, 0.9]
    assert loaded.values_for("drap", "relaxation") == [0, 0.1]


def test_the_file_of_a_choice_is_read_again_each_time(monkeypatch):
    Path("optics").mkdir()
    for text, variable, na in [
        ("0.1", "", 0.1),
        ("0.2", "", 0.2),
        ("${oc.env:NA}", "0.3", 0.3),
        ("${oc.env:NA}", "0.4", 0.4),
    ]:
        Path("optics/bench.yaml").write_text(f"na: {text}")
        monkeypatch.setenv("NA", variable)
        assert load_sweep("--config-dir=.", "optics=bench").values("optics.na") == [na]


def test_the_digest_covers_the_experiment_alone():
    # The default output folder is named after a digest of the study.
    output = load_study(["algorithm=ap,drap"]).output
    assert load_study(["algorithm=drap,ap", "trials=3", "cluster.workers=1"]).output == output
    assert load_study(["algorithm=ap,drap", "seed=1"]).output != output


@pytest.mark.parametrize("preset", sorted(path.stem for path in (ROOT / "conf" / "study").iterdir()))
def test_a_preset_written_out_is_the_same_study(preset):
    Path("s.yaml").write_text(format_study_file(original := load_sweep(f"study={preset}")), "utf-8")
    assert load_sweep("s.yaml") == original
