"""Tests of the report's section on kept fields."""

import html
from pathlib import Path

import numpy as np
import pytest

from drapsweep.pipeline import open_study, summarize, write_report
from drapsweep.pipeline.analysis import runs as runs_module
from drapsweep.pipeline.analysis.fields import FieldComparison, phase_error_maps, with_fields_only
from drapsweep.pipeline.analysis.runs import Runs
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.report.figures import fields as figures
from drapsweep.pipeline.report_options import ReportStyle
from drapsweep.pipeline.store import dataset as dataset_module

STUDY = ("algorithm=ap,raar,drap", "trials=7", "keep_fields=true")


@pytest.fixture
def results(copy_study, several_blocks):
    copy_study("out", *STUDY)
    return open_study("out")


def sample_of(dataset, metric="phase_error"):
    return with_fields_only(Sample.from_runs(Runs(dataset), metric))


def test_an_error_map_ignores_the_piston_and_whole_turns():
    rng = np.random.default_rng(0)
    true, error = rng.normal(0, 5, (9, 9)), rng.normal(0, 0.1, (9, 9))
    true[0] = np.nan
    error -= error[1:].mean()
    estimated = true + error + 3.1 + 2 * np.pi * rng.integers(-2, 3, (9, 9))
    np.testing.assert_allclose(phase_error_maps(estimated, true), error + 0 * true, atol=1e-3)


@pytest.mark.parametrize(("metric", "sign"), [("phase_error", 1), ("strehl", -1)])
def test_stacks_are_ranked_by_the_geometric_mean_of_the_metric(results, metric, sign):
    ranked = FieldComparison(sample_of(results, metric), [0, 1, 2], 0).ranked_trials()
    assert ranked.tolist() == np.argsort(sign * np.log(results[metric]).mean("algorithm").values).tolist()


def test_the_figure_shows_the_median_and_the_worst_stack_and_the_mean_error(results):
    results = results.sel(algorithm=["raar"])
    (named,) = figures.plot_fields(sample_of(results))
    drawn = [panel.images[0].get_array().filled(np.nan) for panel in named.figure.axes if panel.images]
    one = results.squeeze("algorithm")
    errors = phase_error_maps(one.estimated_phase.values, one.true_phase.values)
    order = np.argsort(one.phase_error.values)
    expected = [each[trial] for trial in order[[3, 6]] for each in (one.true_phase, one.estimated_phase, errors)]
    np.testing.assert_allclose(drawn, [*expected, errors.mean(0), np.sqrt((errors**2).mean(0))], atol=1e-5)


def test_failed_pending_and_unfilled_runs_are_left_out(results):
    results.status[0] = 2  # every run of ap has failed
    results.status[1, 0] = 0
    results.radius_in_pixels[2, 1] = np.nan
    sample = sample_of(results)
    comparison = FieldComparison(sample, [0, 1, 2], 0)
    assert sorted(comparison.ranked_trials()) == [2, 3, 4, 5, 6]
    mean, _ = comparison.mean_errors()
    errors = phase_error_maps(results.estimated_phase.values, results.true_phase.values)
    assert np.isnan(mean[0]).all()
    np.testing.assert_allclose(mean[1:], [errors[1, 1:].mean(0), np.delete(errors[2], 1, 0).mean(0)], atol=1e-5)
    (named,) = figures.plot_fields(sample)
    assert [text.get_text() for panel in named.figure.axes for text in panel.texts].count("failed") == 2


def test_methods_that_do_not_fit_one_figure_go_into_further_ones(results):
    with ReportStyle(column_width=3.4).applied():
        drawn = list(figures.plot_fields(sample_of(results)))
    assert [each.name for each in drawn] == ["fields", "fields_2", "fields_3"]
    assert [each.figure.axes[1].get_title() for each in drawn] == ["ap", "raar", "drap"]


def test_the_report_reads_few_maps_at_a_time_and_the_tables_read_none(results, monkeypatch, unrendered_figures):
    counts = []
    decode = dataset_module._LazyArray._decode

    def counting(self, key):
        values = decode(self, key)
        if self._name in ("estimated_phase", "true_phase", "estimated_amplitude"):
            counts.append(values.size // 23**2)
        return values

    monkeypatch.setattr(dataset_module._LazyArray, "_decode", counting)
    monkeypatch.setattr(runs_module, "_MAP_BYTES_AT_ONCE", 3 * 4 * 23**2)
    summarize("out")
    assert not counts
    page = write_report("out").page
    assert "What do the estimates look like?" in page.read_text()
    assert max(counts) == 3  # of 21


def test_the_report_says_how_to_get_missing_fields(run, unrendered_figures):
    run("algorithm=ap,drap", "trials=2")
    run("algorithm=drap", "trials=2", "keep_fields=true")
    text = html.unescape(write_report("out").page.read_text())
    assert "The fields were not kept for 2 finished runs" in text
    assert "fill_only=true" in text
    assert Path("out/report/fields.png").exists()


@pytest.mark.parametrize("name", ["copy.nc", "copy.zarr"])
@pytest.mark.filterwarnings("ignore")  # Zarr warns of consolidated metadata and of text
def test_a_saved_copy_gives_the_same_maps(results, name):
    (results.to_netcdf if name.endswith(".nc") else results.to_zarr)(name)
    copy = dataset_module.open_dataset(Path(name), load=False)
    means = [FieldComparison(sample_of(each), [0, 2], 0).mean_errors() for each in (results, copy)]
    np.testing.assert_allclose(*means, atol=1e-6)
