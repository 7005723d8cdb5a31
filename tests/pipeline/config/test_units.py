"""Tests of values with units: in a study's keys, in its store, and in its tables."""

import math
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from advice import extract_advice
from studies import SMALL, assert_same_results, runs_per_invocation

from drapsweep.pipeline import (
    InputError,
    merge_studies,
    open_study,
    run_study,
    simulate,
    summarize,
    tune_study,
    write_report,
)
from drapsweep.pipeline.config.parse.python_arguments import to_arguments
from drapsweep.pipeline.config.study import load_study
from drapsweep.pipeline.config.study_file import format_study_file
from drapsweep.pipeline.measured.request import load_request

NM_PER_RADIAN = 633 / (2 * math.pi)


def condition(*arguments):
    (only,) = load_study(arguments).sweep.cells.conditions
    return only


@pytest.mark.parametrize(
    ("typed", "plain"),
    [
        ("wavefront.rms=50nm", f"wavefront.rms={50 / NM_PER_RADIAN:.15g}"),
        ("wavefront.rms=0.05µm", "wavefront.rms=50nm"),
        ("wavefront.rms=0.1waves", f"wavefront.rms={0.2 * math.pi:.15g}"),
        ("wavefront.rms=500mrad", "wavefront.rms=0.5"),
        ("imaging.bandwidth=100nm optics.wavelength=500nm", "imaging.bandwidth=0.2 optics.wavelength=0.5"),
        (
            "diversity=astigmatism diversity.amounts=[-0.5waves,0,0.5λ]",
            "diversity=astigmatism diversity.amounts=[-3.14159265358979,0,3.14159265358979]",
        ),
        (
            "pupil=segmented wavefront=segments wavefront.piston=316.5nm wavefront.tilt=316.5nm",
            "pupil=segmented wavefront=segments wavefront.piston=0.5waves wavefront.tilt=0.5waves",
        ),
        ("diversity.defocus=[-1waves,1waves]", "diversity.defocus=[-1,1]"),
        (
            "model_error.pupil_rotation=2deg model_error.jitter=100nm",
            "model_error.pupil_rotation=2 model_error.jitter=0.1",
        ),
    ],
)
def test_a_value_with_a_unit_gives_the_same_condition_as_its_conversion(typed, plain):
    assert condition(*typed.split()).identity == condition(*plain.split()).identity


def test_a_length_stays_the_same_length_at_every_wavelength(run):
    results = run("wavefront.rms=25nm,50nm", "imaging.bandwidth=20nm", "optics.wavelength=0.5,0.8", "trials=1")
    assert results.wavefront_rms.values.tolist() == [25, 50]
    assert results.wavefront_rms.attrs["units"] == "nm"
    for wavelength in (0.5, 0.8):
        plain = [f"wavefront.rms={2 * math.pi * 0.05 / wavelength:.15g}", f"imaging.bandwidth={0.02 / wavelength:.15g}"]
        alone = run(*plain, f"optics.wavelength={wavelength}", "trials=1", f"output={wavelength}")
        assert results.phase_error.sel(wavefront_rms=50, optics_wavelength=wavelength) == alone.phase_error


def test_the_simulated_wavefront_has_the_rms_that_was_given_in_nm():
    stacks = simulate("optics.size=64 optics.wavelength=800nm wavefront.rms=50nm", trial=0)
    phase = stacks.true_phase.values
    assert phase[phase != 0].std() * 800 / (2 * math.pi) == pytest.approx(50)


def test_the_f_number_takes_the_place_of_the_na(run):
    results = run("optics.f_number=2,4", "trials=1")
    plain = run("optics.na=0.125", "trials=1", "output=plain")
    assert results.phase_error.sel(optics_f_number=4) == plain.phase_error
    assert runs_per_invocation(run("out/study.yaml")) == [2, 0]
    request = load_request(["stack.npy", "optics.f_number=12", "optics.wavelength=650nm", "imaging.bandwidth=65nm"])
    assert request.optics == {"na": 1 / 24, "wavelength": 0.65}
    assert request.imaging.bandwidth == 0.1


def test_a_later_layer_can_replace_the_na_with_the_f_number_and_back():
    Path("na.yaml").write_text("optics: paper\noptics.na: 0.2\n")
    Path("f.yaml").write_text("optics.f_number: 4\n")
    assert condition("na.yaml", "optics.f_number=3").optics.parameters["f_number"] == 3
    assert condition("f.yaml", "optics.na=0.2").optics.identity == condition("optics.na=0.2").optics.identity


@pytest.mark.parametrize(
    "line",
    [
        "wavefront.rms=range(20nm,0.08um,20nm) optics.wavelength=0.5,0.6",
        "wavefront.rms=geomspace(0.01waves,0.1waves,3) exclude=[{wavefront.rms:0.1waves}]",
        "imaging.bandwidth=interval(0,100nm) sample=4",
        "wavefront=zernike,power_law wavefront.rms.zernike=10nm wavefront.rms.power_law=20nm",
        "wavefront=coefficients wavefront.coefficients=[0,0,0,30nm,0] wavefront.coefficients.4=10nm,20nm",
        "wavefront.rms=0.5rad,1rad imaging.blur=linspace(0,200nm,3)",
        "imaging.bandwidth=0,50nm wavefront.rms=10nm,20nm one_at_a_time=[imaging.bandwidth,wavefront.rms]",
    ],
)
def test_a_study_file_keeps_the_units(line):
    sweep = load_study(line.split()).sweep
    Path("again.yaml").write_text(format_study_file(sweep), "utf-8")
    again = load_study(["again.yaml"]).sweep
    assert again.units == sweep.units
    assert len(again.cells) == len(sweep.cells) > 1
    assert again.cells.isin(sweep.cells).all()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("wavefront.rms=10,20,30nm", "has both 20 and 30nm"),
        ("wavefront=zernike,power_law wavefront.rms.zernike=10nm", "replace any default"),
        ("wavefront.rms=interval(10,200nm) sample=3", "mixes units"),
        ("wavefront.rms=50furlongs", "give a phase such as"),
        ("wavefront.rms=20um", "comes from wavefront.rms=20000nm"),
        ("imaging.bandwidth=900nm", "comes from imaging.bandwidth=900nm"),
        ("imaging.blur=0.1waves", "give a length"),
        ("diversity.defocus=[-1mm,1mm]", "diversity=stage"),
        ("optics.na=0.1 optics.f_number=5", "keep one"),
        ("optics.f_number=0.3", "raise optics.f_number"),
        ("threshold=10nm report.metric=phase_error", "Choose the metric wavefront_error"),
        ("threshold=10nm report.unit=waves optics.wavelength=0.5,0.6", "report.unit=nm"),
        ("optics.f_number=f/12", "write only 12"),
        ("model_error.flat_field=2%", "as a fraction, 0.02"),
        ("threshold=-1nm", "threshold=-1nm"),
        ("report.unit=furlongs", "waves"),
        ("model_error.jitter=500", "model_error.jitter=500 would spread the light"),
        ("refinement.instrument=true diversity=astigmatism", "With diversity=astigmatism"),
    ],
)
def test_a_wrong_unit_is_refused_before_any_work(refusal, line, message):
    assert message in refusal(f"run {line}")


def test_numbers_in_different_units_never_share_a_store(run):
    in_nm = run("wavefront.rms=1nm", "trials=1")
    in_radians = run("wavefront.rms=1", "trials=1", "output=plain")
    assert load_study(["wavefront.rms=1nm"]).output != load_study(["wavefront.rms=1"]).output
    with pytest.raises(InputError, match=r"one unit for wavefront\.rms"):
        run("wavefront.rms=1", "trials=1")
    with pytest.raises(InputError, match=r"one unit for wavefront\.rms"):
        merge_studies(["out", "plain", "output=merged"])
    with pytest.raises(InputError, match="in nm for some runs"):
        summarize(xr.concat([in_nm, in_radians], "study"))


def test_advice_to_widen_a_store_has_the_unit(run):
    run("wavefront.rms=20nm", "trials=1")
    with pytest.raises(InputError) as error:
        run("wavefront.rms=40nm", "trials=1")
    advice = shlex.split(extract_advice(error.value, "sweep both with (.*), or"))
    assert advice == ["wavefront.rms=20nm,40nm"]
    assert runs_per_invocation(run(*advice, "trials=1")) == [1, 1]
    assert runs_per_invocation(run(*advice, "imaging.bandwidth=0,10nm", "trials=1")) == [1, 1, 2]


def test_a_join_of_studies_in_nm_keeps_their_labels(run):
    parts = [
        run(f"optics.wavelength={each}", "wavefront.rms=20nm,40nm", "trials=2", f"output={each}") for each in (0.5, 0.6)
    ]
    whole = run("optics.wavelength=0.5,0.6", "wavefront.rms=20nm,40nm", "trials=2")
    joined = summarize(xr.concat(parts, "study"), "wavefront_error", "10nm")
    columns = ["optics_wavelength", "wavefront_rms", "mean", "success"]
    pd.testing.assert_frame_equal(joined[columns], summarize(whole, "wavefront_error", "10nm")[columns])


@pytest.mark.parametrize(
    ("unit", "per_radian"), [("nm", lambda each: each * 1000 / (2 * np.pi)), ("waves", lambda each: 1 / (2 * np.pi))]
)
def test_tables_convert_each_condition_at_its_own_wavelength(run, unrendered_figures, unit, per_radian):
    results = run("optics.wavelength=0.5,0.8", "refine=true", "bound=true", "report.metric=wavefront_error", "trials=6")
    plain = write_report("out")
    zernike = pd.read_csv("out/report/zernike.csv")
    converted = write_report("out", [f"report.unit={unit}"])
    factors = per_radian(plain.summary.optics_wavelength)
    for column in ("mean", "median_low", "unpolished_wavefront_error", "bound"):
        assert converted.summary[column].values == pytest.approx((plain.summary[column] * factors).values)
    for column in ("phase_error", "bound_ratio", "strehl"):
        assert converted.summary[column].values == pytest.approx(plain.summary[column].values)
    expected = zernike.empirical_se * per_radian(zernike.optics_wavelength)
    assert pd.read_csv("out/report/zernike.csv").empirical_se.values == pytest.approx(expected.values)
    page = Path(converted).read_text("utf-8")
    assert f"wavefront error ({unit})" in page
    assert "error (rad)" not in page
    assert "radians" not in page
    assert_same_results(open_study("out"), results)


def test_the_bound_in_nm_is_the_relative_bound_times_the_wavefront(run, drapsweep, on_client):
    results = run("wavefront.rms=50nm", "bound_only=true", "trials=3")
    assert (results.wavefront_bound * NM_PER_RADIAN).values == pytest.approx(50 * results.bound.values, rel=1e-6)
    printed = drapsweep(
        "run", *SMALL, "wavefront.rms=50nm", "bound_only=true", "trials=3", "output=out", "report.unit=nm", *on_client
    ).out
    assert "Cramér–Rao bound (nm)" in printed


def test_a_threshold_with_a_unit_sets_the_metric_and_the_unit_and_is_remembered(run, unrendered_figures, caplog):
    results = run("optics.wavelength=0.5,0.8", "refine=true", "trials=8", "threshold=2nm")
    in_nm = results.wavefront_error * results.optics_wavelength * 1000 / (2 * np.pi)
    middle = float(in_nm.median())
    assert write_report("out").summary[["metric", "threshold", "phase_unit"]].iloc[0].tolist() == [
        "wavefront_error",
        2,
        "nm",
    ]
    assert "threshold: 2nm" in Path("out/study.yaml").read_text("utf-8")
    success = write_report("out", [f"threshold={middle}nm"]).summary.success
    assert success.tolist() == (in_nm < middle).mean("trial").values.tolist()
    selected = write_report("out", ["optics.wavelength=500nm", "threshold=0.01"]).summary
    assert selected.threshold.item() == pytest.approx(0.01 * 500 / (2 * np.pi))
    assert "threshold=0.01 is in radians" in caplog.text


def test_a_selection_takes_the_unit_and_refuses_another(run, unrendered_figures):
    run("wavefront.rms=20nm,40nm", "trials=2")
    report = write_report("out", ["wavefront.rms=0.04um"])
    assert report.summary.wavefront_rms.tolist() == [40]
    assert "wavefront.rms (nm)" in str(report)
    with pytest.raises(InputError, match="has that key in nm"):
        write_report("out", ["wavefront.rms=40waves"])


def test_tuning_reports_in_the_unit_and_writes_it_into_best_yaml(client):
    arguments = [
        *SMALL,
        "relaxation=0.2,0.6",
        "wavefront.rms=60nm",
        "trials=8",
        "tune.holdout=4",
        "tune.metric=wavefront_error",
        "output=out",
    ]
    plain, in_nm = (tune_study([*arguments, *more], client) for more in ([], ["report.unit=nm"]))
    assert in_nm.winners["mean"].item() == pytest.approx(plain.winners["mean"].item() * NM_PER_RADIAN)
    assert "wavefront error (nm)" in str(in_nm)
    assert load_study(["out/best.yaml"]).sweep.units == {"wavefront.rms": "nm"}


def test_a_length_needs_optics_that_state_their_wavelength(client):
    def mine():
        from drapsweep.solver import Optics

        return Optics(0.25, 0.633, 0.44, 64)

    with pytest.raises(InputError, match="parameter named wavelength"):
        run_study("optics=mine wavefront.rms=50nm", client, components={"optics": {"mine": mine}})
    run_study(
        "optics=mine wavefront.rms=0.1waves report.unit=waves trials=1 iterations=1",
        client,
        components={"optics": {"mine": mine}},
    )


@pytest.mark.parametrize(
    "values", ["range(10nm,80nm,20nm)", "interval(0.1waves,1waves)", ["10nm", "20nm"], "10nm,20nm"]
)
def test_a_mapping_keeps_the_units_of_a_sweep(values):
    sample = {"sample": 3} if "interval" in values else {}
    typed = ",".join(values) if isinstance(values, list) else values
    from_mapping = load_study(to_arguments({"sweep": {"wavefront.rms": values}} | sample)).sweep
    assert from_mapping.units
    assert from_mapping == load_study([f"wavefront.rms={typed}", *(f"sample={each}" for each in sample.values())]).sweep


def test_a_remembered_threshold_that_no_longer_fits_the_unit_is_dropped(run, unrendered_figures, caplog):
    run("optics.wavelength=0.5,0.8", "threshold=10nm", "trials=2")
    run("optics.wavelength=0.5,0.8", "report.unit=waves", "trials=2")
    assert write_report("out").summary.phase_unit[0] == "waves"
    assert "threshold is left out" in caplog.text


def test_warnings_have_the_units_that_were_given(run, caplog):
    run("wavefront.rms=1500nm", "threshold=10", "report.unit=nm", "trials=1")
    assert "wavefront.rms=1500nm" in caplog.text
    assert "write threshold=10nm" in caplog.text
