"""Tests of summary tables, paired comparisons, and the commands `report` and `inspect`."""

import html
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from latex import overflows
from scipy import stats
from studies import SMALL, write_algorithm

from drapsweep.pipeline import InputError, best_relaxations, compare, each_at_its_best, open_study, run_study, summarize
from drapsweep.pipeline.study.variables import Status

# This label has characters that are special in HTML, in LaTeX, in Matplotlib and in a spreadsheet.
LABEL = "=<b>R&D</b>_50% $x^ {λ} é"


@pytest.fixture(scope="module")
def study(client, tmp_path_factory):
    """Run seven methods at two noise levels, and return the folder of the study.

    The methods are ap, which has no relaxation, and raar and drap at three each.
    """
    output = tmp_path_factory.mktemp("report") / "out"
    arguments = [
        "algorithm=ap,raar,drap",
        "relaxation=0.2,0.5,0.8",
        "noise.snr_db=10,30",
        "trials=10",
        "bound=true",
        "iterations=30",
        "polish=2",
    ]
    run_study([*arguments, "optics.size=64", f"label={LABEL}", f"output={output}"], client)
    return output


def test_the_summary_agrees_with_the_dataset(study):
    results = open_study(study)
    row = (
        summarize(study, "field_error", threshold=0.4)
        .query("algorithm == 'raar' and relaxation == 0.5 and noise_snr_db == 30")
        .squeeze()
    )
    cell = results.sel(algorithm="raar", relaxation=0.5, noise_snr_db=30)
    values = cell.field_error.values
    history = cell.field_error_history.values
    assert [row.n, row["mean"], row.mcse, row["median"], row.success] == pytest.approx(
        [10, values.mean(), stats.sem(values), np.median(values), np.mean(values < 0.4)]
    )
    assert row.iterations_to_threshold == np.median((history < 0.4).argmax(axis=1))
    # Stability is measured over the last 20 of the 30 iterations before the polish.
    assert row.stability == pytest.approx(np.median(history[:, 11:31].std(axis=1, ddof=1)), rel=1e-4)
    assert summarize(cell, "field_error")["mean"].item() == row["mean"]


def test_an_empty_selection_is_refused(study):
    with pytest.raises(InputError, match="The dataset has no runs left"):
        summarize(open_study(study).sel(trial=slice(50, 60)))


def test_an_algorithm_that_always_fails_has_no_best_relaxation(tmp_path, run):
    arguments = write_algorithm(tmp_path, "def mine(relaxation=0.5):\n    raise ValueError")
    results = run(*arguments, "algorithm=drap,mine", "relaxation=0.3,0.6", "trials=2")
    assert best_relaxations(results).relaxation.isna().tolist() == [False, True]
    assert results.where(results.status == Status.FAILED).failure.count() == 4  # 2 relaxations × 2 trials


def test_two_methods_are_compared_stack_by_stack(study):
    errors = open_study(study).phase_error.sel(noise_snr_db=10, relaxation=0.5)
    table = compare(study)
    row = table.query(
        "noise_snr_db == 10 and algorithm_a == 'ap' and algorithm_b == 'drap' and relaxation_b == 0.5"
    ).squeeze()
    assert len(table) == 2 * 21  # in each of 2 conditions, 7 methods make 21 pairs
    a, b = errors.sel(algorithm=["ap", "drap"]).values
    assert row.p_typical == pytest.approx(stats.wilcoxon(a, b).pvalue)
    assert row.difference == pytest.approx(np.mean(a - b))
    assert row.p <= row.p_holm
    np.testing.assert_array_equal(table.trials_needed.isna(), table.better != "open")


def test_the_best_is_chosen_and_scored_on_different_trials(study):
    errors = open_study(study).phase_error.sel(algorithm="raar", noise_snr_db=10)
    query = "algorithm == 'raar' and noise_snr_db == 10"
    assert best_relaxations(study).query(query).relaxation.item() == errors.mean("trial").idxmin()
    row = each_at_its_best(study).query(query).squeeze()
    # The even trials choose the relaxation, and the odd trials score it.
    chosen = errors[:, ::2].mean("trial").idxmin().item()
    assert (row.relaxation, row["mean"]) == pytest.approx((chosen, errors.sel(relaxation=chosen)[1::2].mean().item()))


@pytest.mark.slow
def test_the_report_has_its_figures_and_tables_and_escapes_the_label_in_each_format(study, drapsweep):
    assert drapsweep("report", study).status == 0
    report = study / "report"
    page = (report / "report.html").read_text("utf-8")
    assert LABEL in html.unescape(page)
    assert "<b>" not in page
    links = set(re.findall(r'href="([^"#][^"]*)', page))
    assert {source[:15] for source in re.findall(r'src="([^"]*)', page)} == {"data:image/png;"}
    # The page links to every file for a paper or a spreadsheet, and to nothing else.
    assert links == {path.name for suffix in ("csv", "tex", "pdf") for path in report.glob(f"*.{suffix}")}
    for name in ("leaderboard", "distributions", "against_relaxation", "against_noise_snr_db", "convergence"):
        assert (report / f"{name}.pdf").read_bytes().startswith(b"%PDF")
        assert (report / f"{name}.png").exists()
    table = pd.read_csv(report / "summary.csv")
    assert list(table)[:9] == [
        "algorithm",
        "relaxation",
        "noise_snr_db",
        "metric",
        "n",
        "failed",
        "mean",
        "mcse",
        "median",
    ]
    assert set(table.label) == {f"'{LABEL}"}  # the apostrophe keeps a spreadsheet from reading a formula
    assert r"=\textless{}b\textgreater{}R\&D" in (report / "summary.tex").read_text("utf-8")
    if shutil.which("pdflatex"):
        assert overflows(sorted(report.glob("*.tex")), Path()) == []


def test_options_choose_a_tables_rows_columns_and_runs(study, drapsweep, unrendered_figures):
    out = drapsweep(
        "report",
        study,
        "--format",
        "markdown",
        "metric=residual",
        "rows=algorithm",
        "columns=noise.snr_db,median",
        "λ=0.5",
    ).out
    header, _, *rows = (
        [cell.strip() for cell in line.split("|")[1:-1]] for line in out.splitlines() if line.startswith("|")
    )
    assert header == ["algorithm", "relaxation", "noise.snr_db=10", "noise.snr_db=30"]
    assert [row[0] for row in rows] == ["ap", "raar", "drap"]
    median = open_study(study).residual.sel(algorithm="drap", relaxation=0.5, noise_snr_db=30).median().item()
    assert float(rows[2][3].split()[0]) == pytest.approx(median, rel=0.01)


@pytest.mark.parametrize(
    "argument",
    [
        "metric=phase",
        "format=doc",
        "rows=diversity",
        "columns=flagged",
        "threshold=x",
        "algorithm=dr",
        "metrc=residual",
    ],
)
def test_a_bad_option_is_refused_by_name(study, drapsweep, argument):
    result = drapsweep("report", study, argument)
    assert result.status == 2
    assert argument.partition("=")[0] in result.err


def test_an_unfinished_study_with_one_trial_and_an_odd_name_gets_a_report(tmp_path, run, drapsweep, draft_figures):
    # The user's algorithm is AP, as five coefficients.
    arguments = write_algorithm(tmp_path, "def mine():\n    return 1, 1, 0, 0, 0", name="my_$a%b$")
    run(*arguments, "algorithm=my_$a%b$,drap", "relaxation=0.3,0.6", "diversity=two,five", "trials=1")
    run("algorithm=drap", "relaxation=0.9", "diversity=two", "trials=1")
    result = drapsweep("report", "out")
    assert result.status == 0
    assert pd.read_csv("out/report/summary.csv").verdict.isna().all()
    assert "1 run is not done" in Path("out/report/report.html").read_text("utf-8")  # drap at 0.9 on five planes


def test_a_large_sweep_prints_only_some_rows(drapsweep, on_client):
    result = drapsweep("run", *SMALL, "relaxation=range(0,1,0.01)", "seed=1,2", "trials=1", *on_client)
    assert "Of the 200 rows, the table shows" in result.out  # 100 relaxations × 2 seeds
    assert result.out.count("\n") < 70


def test_inspect_recomputes_the_worst_run_or_a_chosen_one(study, drapsweep):
    errors = open_study(study).phase_error
    assert f"{errors.max().item():.8g}" in drapsweep("inspect", study).out
    result = drapsweep("inspect", study, "algorithm=DRAP", "relaxation=0.5", "noise.snr_db=10", "trial=3")
    # The error is printed twice: as stored, and as recomputed.
    assert result.out.count(f"{errors.sel(algorithm='drap', relaxation=0.5, noise_snr_db=10, trial=3).item():.8g}") == 2
    assert list(study.glob("report/inspect_drap*trial=3.png"))
    assert drapsweep("inspect", study, "trial=10").status == 2  # the trials are 0 to 9


def test_inspect_notices_changed_code(tmp_path, run, drapsweep):
    # The five coefficients change from AP's to Douglas–Rachford's.
    run(*write_algorithm(tmp_path, "def mine():\n    return 1, 1, 0, 0, 0"), "algorithm=mine", "trials=1")
    write_algorithm(tmp_path, "def mine():\n    return 1, 2, -1, -1, 1")
    result = drapsweep("inspect", "out")
    assert result.status == 1
    assert "differs" in result.out
