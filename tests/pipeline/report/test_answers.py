"""Tests that a report gives one answer for each condition, with which its tables, sentences and files all agree."""

import html
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from studies import with_errors

from drapsweep.pipeline import open_study, run_study, summarize, tune_study, write_report
from drapsweep.pipeline.report.run_summary import format_run_summary
from drapsweep.pipeline.study.variables import Status

TINY = ["optics.size=32", "iterations=4", "polish=1"]
AXES = {
    "algorithm": ["ap", "raar", "drap"],
    "relaxation": [0.3, 0.6, 0.9],
    "diversity": ["two", "three"],
    "noise_snr_db": [10, 20, 30],
}
# The only phrases in which a page may use the word "best". Each is about the verdict on a method in its condition.
USES_OF_BEST = (
    r"is the best|may be the best|The best method beats every other|“best” means that every rival|best\.yaml|"
    r"where it is best|best in|\| best \|"
)


@pytest.fixture(scope="module")
def grid(client, tmp_path_factory):
    """Return one trial of a sweep over the four keys, whose errors the tests replace."""
    keys = [f"{key.replace('noise_', 'noise.')}={','.join(map(str, values))}" for key, values in AXES.items()]
    return run_study([*keys, *TINY, "trials=1", f"output={tmp_path_factory.mktemp('grid')}"], client)


def generate_study(grid, seed):
    """Return a random part of the grid with random errors, among them near ties, disasters, failures and gaps."""
    rng = np.random.default_rng(seed)
    kept = {key: rng.permutation(len(values))[: rng.integers(1, len(values) + 1)] for key, values in AXES.items()}
    part = grid.isel(kept | {"algorithm": rng.permutation(3)[: rng.integers(2, 4)]})
    cells, trials = part.status.shape[:-1], rng.choice([1, 3, 8, 20, 40])
    errors = np.exp(rng.choice([0.02, 0.3]) * rng.normal(size=(*cells, 1)) + 0.2 * rng.normal(size=trials))
    errors = 0.05 * errors * np.exp(0.1 * rng.normal(size=errors.shape))
    errors[rng.random(errors.shape) < rng.choice([0, 0.3], (*cells, 1), p=[0.8, 0.2])] *= 10
    errors[rng.random(errors.shape) < rng.choice([0, 0.05])] = np.inf
    is_ap = part.algorithm.values == "ap"
    errors[is_ap] = errors[is_ap][:, :1]  # AP has no relaxation, so its runs repeat along that key
    study = with_errors(part, errors)
    if seed % 4 == 0:  # the first condition has not been started
        study["status"][{"diversity": 0, "noise_snr_db": 0}] = Status.PENDING
    return study


def page_tables(page):
    """Return each of the page's tables as a DataFrame of text, by its name."""
    tables = {}
    for name, source in re.findall(r'id="table-(\w+)"(.*?)</table>', page, re.DOTALL):
        header, *rows = (
            [html.unescape(re.sub("<.*?>", "", cell)) for cell in re.findall(r"<t[dh][ >].*?</t[dh]>", row)]
            for row in re.findall(r"<tr.*?</tr>", source, re.DOTALL)
        )
        tables[name] = pd.DataFrame(rows, columns=header)
    return tables


def page_text(page):
    """Return the text of a page, with bars around each cell of a table."""
    body = re.sub(r"<(script|style|pre)>.*?</\1>", "", page, flags=re.DOTALL)
    return " ".join(html.unescape(re.sub("<.*?>", " ", re.sub(r"</?t[dh]\b.*?>", " | ", body))).split())


def name_of(row):
    return row.algorithm if pd.isna(row.get("relaxation")) else f"{row.algorithm} (relaxation={row.relaxation:g})"


def assert_agrees_with_summary(answer, rows):
    """Assert that a row of answers.csv follows from the rows of summary.csv in its condition."""
    if rows.n.sum() == 0:
        assert pd.isna(answer.method)
        assert answer.no_verdict_reason == ("every run failed" if len(rows) else "no run has finished")
        return
    (row,) = [row for _, row in rows.iterrows() if name_of(row) == answer.method]
    for column in ("median", "median_low", "median_high", "n", "failed", "verdict"):
        assert answer[column] == row[column] or (pd.isna(answer[column]) and pd.isna(row[column]))
    unbeaten = {name_of(row) for _, row in rows.dropna(subset="verdict").iterrows()}
    assert unbeaten - {answer.method} == set([] if pd.isna(answer.ties_with) else answer.ties_with.split("; "))
    assert (answer.verdict == "best") == (len(unbeaten) == 1)


@pytest.mark.parametrize("seed", range(16))
def test_the_findings_the_tables_and_the_csv_files_of_a_generated_study_agree(grid, seed, unrendered_figures):
    study = generate_study(grid, seed)
    report = write_report(study, "output=report")
    page = report.page.read_text("utf-8")
    tables = page_tables(page)
    answers, summary = (pd.read_csv(f"report/{name}.csv") for name in ("answers", "summary"))
    conditions = ["diversity", "noise_snr_db"]
    assert len(answers) == len(tables["answers"]) == study.sizes["diversity"] * study.sizes["noise_snr_db"]
    assert len(report.answers) == len(answers)
    winners = {}
    for (_, answer), (_, shown) in zip(answers.iterrows(), tables["answers"].iterrows(), strict=True):
        rows = summary[(summary[conditions] == answer[conditions]).all(axis=1)]
        assert_agrees_with_summary(answer, rows)
        assert shown.method == ("–" if pd.isna(answer.method) else answer.method)
        assert ("it is the best" in shown["ties with"]) == (answer.verdict == "best")
        if answer.n:
            assert float(shown.iloc[3].split()[0]) == pytest.approx(answer["median"], rel=0.06)
        if answer.verdict == "best":
            winners[answer.diversity, answer.noise_snr_db] = answer.method, answer["median"]

    # Every table and CSV file with verdicts names exactly those winners, and no other has the word.
    expected = {(*condition, method) for condition, (method, _) in winners.items()}
    for path in Path("report").glob("*.csv"):
        frame = pd.read_csv(path)
        best = frame[(frame == "best").any(axis=1)]
        found = {(row.diversity, row.noise_snr_db, name_of(row)) for _, row in best.iterrows()}
        assert found == (expected if path.stem in ("answers", "summary", "methods") else set()), path
    for name, table in tables.items():
        best = table[(table == "best").any(axis=1)].replace("–", np.nan).rename(columns={"noise.snr_db": "snr"})
        if name not in ("summary", "methods"):
            assert best.empty, name
            continue
        best = best.astype({"relaxation": float, "snr": int})
        assert {(row.diversity, row.snr, name_of(row)) for _, row in best.iterrows()} == expected, name

    # So does every sentence, on the page and in the terminal, unless it says that it goes by another score.
    claim = (
        r"With diversity=(\w+), noise.snr_db=(\d+), (\w+(?: \(.{,20}\))?) is the best method, "
        r"with a median phase error of ([\d.]+\d)"
    )
    for text in (page_text(page), str(report), format_run_summary(study)):
        claims = re.findall(claim, text)
        for diversity, snr, method, median in claims:
            assert winners[diversity, int(snr)] == (method, pytest.approx(float(median), rel=0.01))
        if counted := re.search(r"One method is the best in (\d+) of these", text):
            assert int(counted[1]) == len(winners)
        assert counted or len(claims) >= len(winners) or "based on the wavefront error" in text
        assert re.findall(r".{,30}\bbest\b.{,30}", re.sub(USES_OF_BEST + r"|  best\n", "", text)) == []


def test_the_runner_up_has_the_next_lowest_median(grid):
    part = grid.sel(algorithm=["drap"], diversity=["two"], noise_snr_db=[10])
    stacks = np.linspace(1, 1.5, 20)
    # At 0.6 the median is the second lowest, but some runs are so bad that its mean is the highest.
    errors = np.array([stacks, np.where(np.arange(20) % 3, 1.1, 1.9) * stacks, 1.3 * stacks])
    text = format_run_summary(with_errors(part, errors[None, :, None, None]))
    assert "It does better than the runner-up, drap (relaxation=0.6)," in text


def test_the_answer_has_the_parameters_that_were_not_swept(run, unrendered_figures):
    report = write_report(run("algorithm=ap,raar", "trials=8", "report.metric=wavefront_error", "polish=0"))
    (answer,) = report.answers.to_dict("records")
    assert (answer["method"], answer["relaxation"], answer["unit"]) == ("raar (relaxation=0.8)", 0.8, "rad")
    text = page_text(report.page.read_text("utf-8"))
    assert text.index("snr_db=10 dB") < text.index("median wavefront error (rad) [95% CI]") < text.index("Contents")


def test_a_metric_that_no_method_changes_names_no_method(run, unrendered_figures):
    results = run("algorithm=ap,drap", "noise=camera", "noise.photons=1e4,1e6", "bound=true", "trials=6")
    answers = write_report(results, "metric=bound").answers
    assert answers[["method", "algorithm", "verdict", "ties_with"]].values.tolist() == [["any", "", "", ""]] * 2
    np.testing.assert_allclose(answers["median"], results.bound.isel(algorithm=0).median("trial"))


def test_the_first_screen_says_when_the_winner_changes_with_the_score(run, unrendered_figures):
    results = run("algorithm=ap,drap", "polish=0", "trials=8")
    page = write_report(results.assign(wavefront_error=1 / results.phase_error)).page.read_text("utf-8")
    assert page.index("The winner changes with the score") < page.index("the lead goes to ap") < page.index("Contents")
    page = write_report(results.assign(wavefront_error=results.phase_error)).page.read_text("utf-8")
    assert "changes with the score" not in page
    assert not Path("out/report/wavefront.tex").exists()


def test_the_answers_name_the_method_that_the_conclusion_does_where_the_fit_sets_the_score(run, unrendered_figures):
    results = run("algorithm=ap,drap", "polish=0", "trials=8")
    results = results.assign(wavefront_error=1 / results.phase_error, phase_error_floor=results.phase_error)
    report = write_report(results)
    assert report.answers[["algorithm", "wavefront_method"]].values.tolist() == [["drap", "ap"]]
    assert "Conclusion, based on the wavefront error\n- ap beats every other method" in str(report)
    for suffix in ("csv", "md", "tex"):
        assert "The Zernike fit, and not the method" in Path(f"out/report/answers.{suffix}").read_text("utf-8")


def test_a_stack_on_which_both_methods_fail_is_no_win(grid):
    part = grid.sel(algorithm=["drap"], relaxation=[0.3, 0.6], diversity=["two"], noise_snr_db=[10])
    errors = np.array([np.where(np.arange(20) < 11, 0.1, np.inf), np.full(20, np.inf)])
    text = format_run_summary(with_errors(part, errors[None, :, None, None]))
    assert "on 55% of 20 stacks, and the two draw on 45%." in text


def test_the_answers_say_when_swept_iterations_make_the_costs_unequal(run, unrendered_figures):
    results = run("iterations=5,40", "trials=2")
    assert "not shown to hold at equal cost" in write_report(results).page.read_text("utf-8")


def test_the_default_threshold_is_not_applied_to_a_strehl_ratio(run, unrendered_figures):
    results = run("algorithm=ap,drap", "noise.snr_db=10,20", "trials=2")
    assert "over 0.1" not in write_report(results, "metric=strehl").page.read_text("utf-8")
    assert "over 0.8" in write_report(results, "metric=strehl threshold=0.8").page.read_text("utf-8")


def test_a_selection_of_zipped_points_is_named_by_its_key(run, unrendered_figures):
    run("algorithm=hio,raar,drap", "relaxation=0.9,0.8,0.5", "zip=[algorithm,relaxation]", "trials=2")
    report = write_report("out", "algorithm=drap,hio")
    assert report.summary.algorithm.tolist() == ["drap", "hio"]
    assert str(report).endswith("This holds only within the selection algorithm=drap,hio.")


def test_the_warning_on_the_polish_counts_the_rows_that_the_table_shows(run):
    results = run("algorithm=ap,raar,drap", "trials=2")
    factors = results.phase_error.copy(data=[[0.9, 0.9], [1.2, 1.2], [2, 2]])
    text = format_run_summary(results.assign(wavefront_error=factors * results.unpolished_wavefront_error))
    assert "The polish makes the field worse in 2 of 3 rows, and over 1.5 times worse in 1: for drap" in text


@pytest.mark.parametrize(
    "arguments",
    [
        ["relaxation=interval(0,1)", "diversity.scale=interval(1.5,3)", "tune.runs=90", "trials=8"],
        ["relaxation=0.2,0.6", "diversity=two,three", "tune.diversity=true", "noise.snr_db=10,30", "trials=12"],
        ["algorithm=ap,raar,drap", "relaxation=0.3,0.7", "tune.separately=true", "trials=8"],
    ],
)
def test_the_answers_after_tuning_are_its_winners_with_their_fresh_scores(client, arguments, unrendered_figures):
    tuned = tune_study([*arguments, *TINY, "tune.holdout=8", "output=out"], client)
    report = write_report("out")
    answers = report.answers
    shared = [name for name in ("algorithm", "relaxation", "diversity", "diversity_scale") if name in tuned.winners]
    matched = answers.merge(tuned.winners, on=shared + ["noise_snr_db"] * (len(answers) > 1), suffixes=("", "_tune"))
    assert len(matched) == len(answers) == (2 if "noise.snr_db=10,30" in arguments else 1)
    np.testing.assert_allclose(matched["median"], matched.median_tune)
    assert matched.verdict.tolist() == matched.verdict_tune.tolist()
    assert set(answers.scored_on) == {"fresh trials"}
    assert (report.summary.verdict != "").sum() == len(answers) + sum(
        each.count(";") + 1 for each in answers.ties_with if each
    )
    page = report.page.read_text("utf-8")
    assert 'href="../best.yaml"' in page
    assert "drapsweep tune" in page
    assert "save this config" not in page  # drapsweep run would not repeat the tuning
    assert ("is itself among the undersampled candidates" in page) == ("diversity_scale" in shared)
    assert re.findall(r".{,30}\bbest\b.{,30}", re.sub(USES_OF_BEST, "", page_text(page))) == []


def test_a_report_on_another_metric_says_that_tune_used_its_own(client, unrendered_figures):
    tune_study(
        ["relaxation=0.2,0.6", *TINY, "trials=8", "tune.holdout=2", "tune.metric=residual", "output=out"], client
    )
    assert "tune judged the candidates on the residual" in str(write_report("out"))
    # An earlier release did not record the winner. On this metric, only the other candidate is unbeaten.
    results = open_study("out")
    results.attrs["invocations"] = [each | {"winners": [], "tuned_on": ""} for each in results.attrs["invocations"]]
    is_winner = results.status.isel(trial=-1) == Status.DONE
    results["phase_error"] = results.phase_error * (1 + is_winner)
    assert "These are not all the winners that tune wrote" in write_report(results).page.read_text("utf-8")


def test_a_cell_that_stopped_as_the_best_is_not_called_so_after_a_rival_is_added(run):
    rule = ["stop.settled=true", "trials=40", "polish=0"]
    assert "best" in summarize(run("algorithm=ap,drap", *rule)).stopped.tolist()
    results = run("algorithm=cdr,lbfgs", *rule)
    table = summarize(results)
    assert ((table.stopped == "best") <= (table.verdict == "best")).all()
    assert "led then" in table.stopped.tolist()
    assert "“led then”" in format_run_summary(results)


def test_a_selection_has_its_own_folder_and_says_that_it_is_one(run, drapsweep, unrendered_figures):
    run("algorithm=ap,raar,drap", "noise.snr_db=10,20", "trials=6")
    whole = write_report("out").page
    before = whole.read_bytes()
    result = drapsweep("report", "out", "noise.snr_db=20")
    folder = Path("out/report/noise.snr_db=20")
    assert result.out.startswith("Selection noise.snr_db=20: ")
    assert "This is a selection: noise.snr_db=20." in page_text((folder / "report.html").read_text("utf-8"))
    assert "Selection noise.snr" in (folder / "answers.tex").read_text("utf-8")
    assert write_report(open_study("out").sel(noise_snr_db=20)).page.parent.resolve() == folder.resolve()
    assert write_report("out", "trial=range(4)").page.parent.name.startswith("trial=range_0,4_")
    assert write_report("out", "algorithm=drap,ap").summary.algorithm.tolist() == ["drap", "ap"] * 2
    assert write_report("out", "noise.snr_db=20 output=mine").page == Path("mine/report.html")
    assert whole.read_bytes() == before
    # All the values in another order are the whole study, and its report leaves the selections' folders alone.
    assert write_report("out", "algorithm=drap,ap,raar").page == whole
    assert (folder / "report.html").exists()
