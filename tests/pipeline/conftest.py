"""Fixtures for the pipeline's tests: a shared Dask cluster, small studies, the command line, and faster figures."""

import logging
import shutil
import signal
from pathlib import Path
from types import SimpleNamespace

import dask
import pytest
from distributed import Client, LocalCluster
from studies import SMALL

from drapsweep.pipeline import run_study
from drapsweep.pipeline.cli import main
from drapsweep.pipeline.store import blocks

# Dask's monitoring would take an eighth of a core for each idle cluster.
NO_MONITORING = {
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "60s",
    "distributed.admin.tick.interval": "2s",
    "distributed.admin.tick.cycle": "60s",
    "distributed.worker.memory.monitor-interval": "60s",
    "distributed.worker.profile.enabled": False,
}


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    """Run each test in its own empty working directory."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def client():
    """Yield the client of a cluster of two worker processes, which is started once for all tests."""
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with dask.config.set(NO_MONITORING):
        cluster = LocalCluster(n_workers=2, threads_per_worker=1, **options)
    with cluster, Client(cluster, set_as_default=False) as connected:
        yield connected


@pytest.fixture
def run(client, caplog):
    """Return a function that runs a small study in ./out. Its arguments override those defaults."""
    caplog.set_level(logging.WARNING)  # the cluster silences every handler of Dask's logger, including pytest's

    def run(*arguments):
        given = {argument.partition("=")[0] for argument in arguments}
        return run_study(
            [*arguments, *(argument for argument in [*SMALL, "output=out"] if argument.partition("=")[0] not in given)],
            client,
        )

    return run


@pytest.fixture(scope="session")
def _originals():
    """Return the cache of `copy_study`, which maps a study's arguments and block size to its folder."""
    return {}


@pytest.fixture
def copy_study(run, _originals, tmp_path_factory):
    """Return a function that puts a copy of a small, finished study in a folder. Each study is run only once."""

    def copy_study(folder, *arguments):
        key = (arguments, blocks._BLOCK_RUNS)
        if key not in _originals:
            output = tmp_path_factory.mktemp("original")
            run(*arguments, f"output={output}")
            _originals[key] = output
        shutil.copytree(_originals[key], folder)

    return copy_study


@pytest.fixture
def on_client(client):
    """Return the arguments that make a command use the shared cluster."""
    return ["cluster=existing", f"cluster.address={client.scheduler.address}"]


@pytest.fixture
def drapsweep(capsys):
    """Return a function that runs the command in this process, and returns its `status`, `out` and `err`."""

    def call(*arguments):
        capsys.readouterr()
        handler = signal.getsignal(signal.SIGTERM)
        try:
            status = main(list(map(str, arguments)))
        finally:
            signal.signal(signal.SIGTERM, handler)
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return call


@pytest.fixture
def refusal(drapsweep):
    """Return a function that runs a command line with bad input, and returns its error message.

    The function checks that the exit status is 2, and that no default output folder was made.
    """

    def call(line):
        result = drapsweep(*line.split())
        assert result.status == 2
        assert not Path("outputs").exists()
        return result.err

    return call


@pytest.fixture
def several_blocks(monkeypatch):
    """Make the store's blocks so small that a small study has several."""
    monkeypatch.setattr(blocks, "_BLOCK_RUNS", 6)


@pytest.fixture
def draft_figures(monkeypatch):
    """Render figures only as PNG and at a low resolution, to save time. Their PDF files are left empty."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    monkeypatch.setattr("drapsweep.pipeline.report.figures.saving._DPI", 60)


@pytest.fixture
def unrendered_figures(monkeypatch):
    """Build figures without rendering them, which takes most of a report's time. Their files are left empty."""

    from drapsweep.pipeline.report.figures.saving import SavedFigure

    def save_empty_figure(figure, folder):
        folder.mkdir(exist_ok=True, parents=True)
        (folder / f"{figure.name}.png").touch()
        return SavedFigure(figure.name, figure.caption, [], [], figure.is_overview)

    for module in ("report.folder", "api.inspect"):
        monkeypatch.setattr(f"drapsweep.pipeline.{module}.save_figure", save_empty_figure)
