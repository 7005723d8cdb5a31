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

# Left on, Dask's own watchers take an eighth of a core for each idle cluster.
UNWATCHED = {
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "60s",
    "distributed.admin.tick.interval": "2s",
    "distributed.admin.tick.cycle": "60s",
    "distributed.worker.memory.monitor-interval": "60s",
    "distributed.worker.profile.enabled": False,
}


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def client():
    """Two real worker processes, started once."""
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with dask.config.set(UNWATCHED):
        cluster = LocalCluster(n_workers=2, threads_per_worker=1, **options)
    with cluster, Client(cluster, set_as_default=False) as made:
        yield made


@pytest.fixture
def run(client, caplog):
    """A small study in ./out, unless the words say otherwise."""
    caplog.set_level(logging.WARNING)  # the cluster silences every handler of Dask's log, and pytest's is one

    def run(*words):
        given = {word.partition("=")[0] for word in words}
        return run_study(
            [*words, *(word for word in [*SMALL, "output=out"] if word.partition("=")[0] not in given)], client
        )

    return run


@pytest.fixture(scope="session")
def _originals():
    return {}


@pytest.fixture
def copied(run, _originals, tmp_path_factory):
    """A small study that many tests start from: it is run once, and each gets a copy in the folder."""

    def copied(folder, *words):
        key = (words, blocks._BLOCK_RUNS)
        if key not in _originals:
            output = tmp_path_factory.mktemp("original")
            run(*words, f"output={output}")
            _originals[key] = output
        shutil.copytree(_originals[key], folder)

    return copied


@pytest.fixture
def on_client(client):
    return ["cluster=existing", f"cluster.address={client.scheduler.address}"]


@pytest.fixture
def drapsweep(capsys):
    """The command, in this process."""

    def call(*words):
        capsys.readouterr()
        handler = signal.getsignal(signal.SIGTERM)
        try:
            status = main(list(map(str, words)))
        finally:
            signal.signal(signal.SIGTERM, handler)
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return call


@pytest.fixture
def refusal(drapsweep):
    """The message with which a command is refused before it makes any folder."""

    def call(line):
        result = drapsweep(*line.split())
        assert result.status == 2
        assert not Path("outputs").exists()
        return result.err

    return call


@pytest.fixture
def several_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "_BLOCK_RUNS", 6)


@pytest.fixture
def drafted(monkeypatch):
    """Figures are rendered once, and coarsely."""
    monkeypatch.setattr("drapsweep.pipeline.report.figures.style._FORMATS", {"png": {}})
    monkeypatch.setattr("drapsweep.pipeline.report.figures.style._DOTS_AN_INCH", 60)


@pytest.fixture
def unrendered(monkeypatch):
    """Figures are built but not rendered, which takes most of a report's time. Their files are left empty."""

    def saved(plate, folder):
        folder.mkdir(exist_ok=True)
        (folder / f"{plate.name}.png").touch()
        return {"name": plate.name, "caption": plate.caption, "png": ""}

    for module in ("report.study", "api.inspect"):
        monkeypatch.setattr(f"drapsweep.pipeline.{module}.saved", saved)
