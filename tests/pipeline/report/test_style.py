"""Tests of a report's output for a paper: its labels, order, colours, sizes and columns, and its LaTeX files."""

import io
import itertools
from pathlib import Path

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from latex import overflows
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_hex
from matplotlib.text import Text

from drapsweep.pipeline import run_study, write_report
from drapsweep.pipeline.report.figures import saving

STYLE = """
labels:
  drap: DRAP (ours) & $x_1
  relaxation: λ
  noise.snr_db: SNR
order: [drap, raar]
colours: {drap: "#aa0000"}
column_width: 86mm
font_size: 7
matplotlib: serif.mplstyle
"""


@pytest.fixture(scope="module")
def study(client, tmp_path_factory):
    """Return the folder of a small sweep over the algorithm, the relaxation, the noise level and the diversity."""
    output = tmp_path_factory.mktemp("style") / "out"
    sweep = "algorithm=ap,raar,hio,drap relaxation=0.2,0.6,0.95 noise.snr_db=10,20,30 diversity=two,three"
    run_study(f"{sweep} optics.size=32 iterations=12 polish=2 trials=8 output={output}", client)
    return output


@pytest.fixture
def figures(monkeypatch):
    """Return a dictionary that collects a report's figures by name, without rendering them."""
    drawn = {}

    def collect(named, folder):
        folder.mkdir(exist_ok=True, parents=True)
        drawn[named.name] = named
        return saving.SavedFigure(named.name, named.caption, [], [], named.is_overview)

    monkeypatch.setattr("drapsweep.pipeline.report.folder.save_figure", collect)
    return drawn


def legend_of(named):
    """Return the colour of each of a figure's legend entries, by its text."""
    (legend,) = named.figure.legends
    return {
        text.get_text(): to_hex(handle.get_color())
        for text, handle in zip(legend.texts, legend.legend_handles, strict=True)
    }


def test_a_style_file_sets_the_labels_order_colours_and_sizes(study, figures, tmp_path):
    (tmp_path / "paper").mkdir()
    Path("paper/style.yaml").write_text(STYLE, "utf-8")
    Path("paper/serif.mplstyle").write_text("font.family: serif\nlines.linewidth: 3")
    report = write_report(study, "style=paper/style.yaml labels.raar=RAAR output=report")
    legend = legend_of(figures["convergence"])
    assert list(legend) == ["DRAP (ours) & $x_1", "RAAR", "ap", "hio", "method to use"]
    assert legend["DRAP (ours) & $x_1"] == "#aa0000"
    assert [each.figure.get_figwidth() for each in figures.values()] == pytest.approx([86 / 25.4] * len(figures))
    panel = figures["against_noise_snr_db"].figure.axes[0]
    label = panel.xaxis.label
    assert (label.get_text(), label.get_fontsize(), label.get_fontfamily()) == ("SNR (dB)", 7, ["serif"])
    assert panel.lines[0].get_linewidth() == 3
    latex = Path("report/methods.tex").read_text("utf-8")
    assert r"\$x\_1" in latex
    assert r"$\lambda$" in latex
    assert r"\fontsize{7}" in latex
    # The columns that a program reads keep the study's own names, and the style changes no result.
    plain = write_report(study, "output=plain")
    columns = ["algorithm", "relaxation", "median", "verdict"]
    pd.testing.assert_frame_equal(report.answers[columns], plain.answers[columns])
    assert "DRAP" not in str(plain)


def test_the_same_keys_work_in_a_mapping_and_in_braces(study, figures):
    keys = {"labels": {"drap": "O'Neil, 2"}, "colors": {"drap": "tab:red"}, "order": ["hio"], "output": "a"}
    write_report(study, keys)
    assert next(iter(legend_of(figures["convergence"]))) == "hio"
    assert legend_of(figures["convergence"])["O'Neil, 2"] == to_hex("tab:red")
    write_report(study, ["labels={drap:D,ap:A}", "output=b"])
    assert {"D", "A"} <= legend_of(figures["convergence"]).keys()


def test_matplotlib_settings_that_the_user_has_changed_are_kept(study, figures):
    settings = {"font.size": 12, "axes.prop_cycle": mpl.cycler(color=["#112233", "#445566"]), "text.usetex": True}
    with mpl.rc_context(settings | {"figure.figsize": (9, 3), "grid.color": "red"}):
        write_report(study, "output=report")
    figure = figures["convergence"]
    assert list(legend_of(figure).values())[:3] == ["#112233", "#445566", "#112233"]
    panel = figure.figure.axes[0]
    assert (figure.figure.get_figwidth(), panel.xaxis.label.get_fontsize()) == (9, 12)
    assert not panel.xaxis.label.get_usetex()  # LaTeX would stop at the underscore of a key


def test_tuned_shows_each_algorithm_at_its_leading_parameters(study, figures):
    report = write_report(study, "diversity=two rows=algorithm columns=noise.snr_db,median,tuned format=csv output=r")
    assert len(pd.read_csv("r/summary.csv")) == 3 * 10  # the CSV file keeps every row
    shown = pd.read_csv(io.StringIO(str(report)), index_col="algorithm", dtype=str)
    assert shown.index.tolist() == ["ap", "raar", "hio", "drap"]
    for answer in report.answers.itertuples():
        assert shown.loc[answer.algorithm, f"noise.snr_db={answer.noise_snr_db:g}, relaxation"] == (
            "–" if answer.algorithm == "ap" else f"{answer.relaxation:g}"
        )
    report = write_report(study, "diversity=two noise.snr_db=10 columns=tuned,mean,verdict output=r")
    assert str(report).splitlines()[1].split()[2:] == ["algorithm", "relaxation", "mean", "±", "MCSE", "verdict"]
    assert "mean" in Path("r/summary.tex").read_text("utf-8")


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("labels.drapp=X", "labels.drapp=X names drapp, which is not an algorithm, a swept key or a swept choice"),
        ("labels=DRAP", "as in labels.drap=DRAP"),
        ("labels.drap=", "labels.drap= is empty"),
        ("labels.drap=raar", "gives drap the same label as raar"),
        ("colours.drap=reddish", "colours.drap=reddish is not a colour"),
        ("order=drap,dr", "order=drap,dr names dr, which is not an algorithm"),
        ("column_width=86", "column_width=86 cannot be used. Give a width from 2 to 12 inches with its unit"),
        ("font_size=100", "font_size=100"),
        ("font_size.x=1", "font_size.x=1 is not a key here"),
        ("matplotlib=ggplott", "Did you mean ggplot"),
        ("matplotlib=bad.mplstyle", "matplotlib=bad.mplstyle is not a valid Matplotlib style"),
        ("style=absent.yaml", "absent.yaml cannot be read"),
        ("style=bad.yaml", "fontsize in bad.yaml is not a key of a style file. Did you mean font_size"),
        ("style=colour.yaml", "put it in quotes if it begins with #"),
        ("columns=tuned,relaxation", "columns=tuned chooses relaxation"),
    ],
)
def test_a_bad_style_is_refused_before_any_file_is_written(study, drapsweep, argument, message):
    Path("bad.yaml").write_text("fontsize: 8")
    Path("colour.yaml").write_text("colours:\n  drap: #ff0000")
    Path("bad.mplstyle").write_text("lines.linewidth: thick")
    result = drapsweep("report", study, argument, "output=report")
    assert (result.status, Path("report").exists()) == (2, False)
    assert message in result.err


def test_a_style_file_may_name_algorithms_of_other_studies(study, figures, caplog):
    caplog.set_level("WARNING")
    Path("style.yaml").write_text("labels: {kmdr: KMDR, ap: AP}\norder: [kmdr, drap]")
    write_report(study, "style=style.yaml output=report")
    assert "labels.kmdr=KMDR in style.yaml names kmdr" in caplog.text
    assert list(legend_of(figures["convergence"]))[:2] == ["drap", "AP"]


def test_the_convergence_figure_ends_on_the_tables_medians_of_the_reports_metric(study, figures):
    for metric, label in (("residual", "residual (relative)"), ("wavefront_error", "wavefront error (rad)")):
        report = write_report(study, f"metric={metric} relaxation=0.6 diversity=two noise.snr_db=20 output=report")
        named = figures["convergence"]
        (panel,) = named.figure.axes
        ends = [
            line.get_xydata()[0] for line in panel.lines if len(line.get_xdata()) == 1 and line.get_marker() not in "*|"
        ]
        assert panel.get_ylabel() == label
        assert [each[1] for each in ends] == pytest.approx(report.summary["median"].tolist())
        assert [each[0] for each in ends] == report.summary.transforms.tolist()
        curves = [line.get_xydata() for line in panel.lines if len(line.get_xdata()) > 100]
        np.testing.assert_allclose([each[-1] for each in curves], ends, rtol=0.01)
        assert len([each for each in panel.collections if isinstance(each, PolyCollection)]) == 4  # the bands


def test_the_wavefront_errors_history_is_that_of_shorter_runs(run):
    results = run("iterations=4,8,12", "polish=0", "history.stride=4", "trials=2")
    history = results.wavefront_error_history.sel(iterations=12)
    np.testing.assert_allclose(history[:, [4, 8, 12]].T, results.wavefront_error, rtol=1e-4)
    assert history.count() == 2 * 4


def test_a_metric_without_a_history_is_drawn_at_its_final_cost(study, figures):
    report = write_report(study, "metric=strehl relaxation=0.6 diversity=two noise.snr_db=20 output=report")
    named = figures["convergence"]
    heights = {line.get_ydata()[0] for line in named.figure.axes[0].lines if len(line.get_xdata()) == 1}
    assert sorted(heights) == pytest.approx(sorted(report.summary["median"]))
    assert "there are no curves" in named.caption


def test_values_that_are_evenly_spaced_in_their_logarithm_get_a_log_axis(run, figures):
    write_report(run("noise=camera", "noise.photons=1e4,3e4,1e5", "wavefront.rms=0.5,1,1.5,2", "trials=1"))
    assert figures["against_noise_photons"].figure.axes[0].get_xscale() == "log"
    assert figures["against_wavefront_rms"].figure.axes[0].get_xscale() == "linear"


@pytest.mark.slow
@pytest.mark.parametrize("size", ["", "column_width=3.3in font_size=8"])
def test_no_title_or_label_is_clipped_even_with_long_names(study, monkeypatch, size):
    clipped = []

    def check(named, folder):
        saved = saving.save_figure(named, folder)
        figure = named.figure
        figure.canvas.draw()  # writing the PDF has left the positions at its own resolution
        texts = [text for panel in figure.axes for text in (panel.title, panel.xaxis.label, panel.yaxis.label)]
        texts += [text for legend in figure.legends for text in legend.findobj(Text)]
        texts += [text for panel in figure.axes for text in panel.get_yticklabels() if "name" in text.get_text()]
        for text in filter(Text.get_text, texts):
            if figure.bbox.padded(2).count_contains(text.get_window_extent().corners()) < 4:
                clipped.append((named.name, text.get_text()))
        boxes = [panel.get_tightbbox() for panel in figure.axes] if named.panel_labels else []
        clipped.extend((named.name, "overlap") for a, b in itertools.combinations(boxes, 2) if a.padded(-3).overlaps(b))
        return saved

    monkeypatch.setattr("drapsweep.pipeline.report.folder.save_figure", check)
    write_report(study, f"labels.hio=a_name_of_thirty_five_characters_xy noise.snr_db=10,20 output=report {size}")
    assert clipped == []


@pytest.mark.parametrize("keys", ["", "labels.hio=a_name_of_thirty_five_characters_xy threshold=0.2 font_size=9"])
def test_every_latex_file_fits_a4_and_the_main_tables_fit_one_column(study, figures, keys):
    write_report(study, f"output=report {keys}")
    files = sorted(Path("report").glob("*.tex"))
    assert len(files) > 10
    assert overflows(files, "a4") == []
    main = [Path("report", f"{name}.tex") for name in ("answers", "methods", "summary")]
    assert not any("table*" in path.read_text("utf-8") for path in main)
    assert overflows(main, "journal", two_columns=True) == []
