"""One invocation's hold on a study: the lock, the store and, once there is work, the workers."""

import contextlib
import errno
import time
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

import numpy as np

from drapsweep.pipeline.config.study import Study
from drapsweep.pipeline.config.sweep import Sweep
from drapsweep.pipeline.execution import remote
from drapsweep.pipeline.execution.backlog import Backlog
from drapsweep.pipeline.execution.errors import StudyError
from drapsweep.pipeline.execution.ledger import Ledger
from drapsweep.pipeline.execution.progress import Progress
from drapsweep.pipeline.execution.resume import resumption
from drapsweep.pipeline.execution.signals import stop_requests
from drapsweep.pipeline.messages import counted, say
from drapsweep.pipeline.store import heartbeat
from drapsweep.pipeline.store.files import write_atomically
from drapsweep.pipeline.store.folder import STORE, claimed
from drapsweep.pipeline.store.results import Results, build_store
from drapsweep.pipeline.variables import Status
from drapsweep.pipeline.versions import library_versions
from drapsweep.pipeline.worker.batch import Batch
from drapsweep.pipeline.worker.components import Attachments
from drapsweep.solver.arrays import Array, Mask

if TYPE_CHECKING:
    from distributed import Client

    from drapsweep.pipeline.execution.pools import Pool

_BEAT_SECONDS = 1.0


class Session:
    """`wanted` marks the runs of the store's grid that the command asked for."""

    def __init__(self, study: Study, client: "Client | None", stack: contextlib.ExitStack) -> None:
        self.study, self._client = study, client
        self._pool: Pool | None = None
        self._next_beat = 0.0
        self._invocation: dict[str, Any] = {
            "command": study.command,
            "started": datetime.now(UTC).isoformat(timespec="seconds"),
            "versions": library_versions(),
            "backend": study.sweep.fixed.get("backend"),
            "runs": 0,
            "worker_seconds": 0.0,
        }
        # Everything that can be refused is refused before the folder is touched.
        new = resumption(study).old is None
        if new:
            self._check_cluster()
        stack.enter_context(claimed(study.output))
        stack.callback(heartbeat.stop_beating, study.output)
        self._pools = contextlib.ExitStack()
        stack.callback(self._close_pool)
        if new:
            self._connect()  # the workers come up while the store is made
        self.results, self.requested = self._open_store()
        self.wanted = self.results.grid.covered_by(self.requested)
        self.ledger = Ledger(self.results)

    def _open_store(self) -> tuple[Results, Sweep]:
        study, found = self.study, resumption(self.study)
        results, earlier = found.old, found.old.attributes if found.old else {}
        for note in found.notes:
            say(note)
        if results and (damaged := results.repair()):
            say(
                f"{counted(damaged, 'block')} of {results.path} failed the checksum; those runs will be computed again."
            )
        self._earlier = earlier.get("invocations", [])
        attributes = {
            "command": study.command,
            "versions": self._invocation["versions"],
            "invocations": [*self._earlier, self._invocation],
            "label": study.label or earlier.get("label", ""),
            "config_dirs": list(dict.fromkeys([*map(str, study.config_dirs), *earlier.get("config_dirs", [])])),
            "folders": list(
                dict.fromkeys(
                    [*map(str, study.folders if study.sweep.fingerprints else ()), *earlier.get("folders", [])]
                )
            ),
        }
        if results is None or results.grid.sweep != found.merged:
            if results:
                say(f"Widening {results.path}; every finished run is kept.")
            results = build_store(study.output / STORE, found.merged, attributes, results)
        else:
            results.annotate(attributes)
        write_atomically(study.output / "study.yaml", results.attributes["config"].encode())
        return results, found.requested

    def _check_cluster(self) -> None:
        from drapsweep.pipeline.execution.pools import check_cluster  # Dask is not loaded for a finished study

        if self._client is None:
            check_cluster(self.study.cluster)

    def _connect(self) -> "Pool":
        from drapsweep.pipeline.execution.pools import open_pool

        if self._pool is None:
            study = self.study
            most = study.sweep.size(list(study.sweep.axes)) * study.sweep.trials
            with stop_requests():
                self._pool = self._pools.enter_context(
                    open_pool(study.cluster, self._client, study.output / "logs", most)
                )
        return self._pool

    def _close_pool(self) -> None:
        with stop_requests():
            self._pools.close()

    def _batch(self, runs: Array) -> Batch:
        sweep, ours = self.results.grid.sweep, self.study.attachments
        backend = {key: value for key, value in self.study.sweep.fixed.items() if key == "backend"}
        methods = {index: sweep.methods[index].settings | backend for index in np.unique(runs[:, 0]).tolist()}
        conditions = {index: sweep.conditions[index].settings for index in np.unique(runs[:, 1]).tolist()}
        files = {
            part.get("file") for settings in conditions.values() for part in settings.values() if isinstance(part, dict)
        }
        arrays = {name: array for name, array in ours.arrays.items() if name in files}
        return Batch(
            runs, methods, conditions, sweep.stored, sweep.layout, Attachments(ours.code, arrays, ours.fingerprint)
        )

    def _beat(self, pace: heartbeat.Pace) -> None:
        if time.monotonic() >= self._next_beat:
            self._next_beat = time.monotonic() + _BEAT_SECONDS
            heartbeat.beat(self.study.output, pace)

    def note(self, **facts: Any) -> None:
        """Add to what the store remembers of this invocation."""
        self._invocation.update(facts)
        self.results.annotate({"invocations": [*self._earlier, self._invocation]})

    def count(self, status: Status, among: Mask) -> int:
        return int(np.count_nonzero((self.ledger.status == status) & among & self.ledger.grid.distinct))

    def compute(self, wanted: Mask, solve: str = remote.SOLVE) -> None:
        """Do those of the wanted runs that are pending or failed."""
        backlog = Backlog(self.ledger, wanted)
        if not backlog.total:
            return
        from drapsweep.pipeline.execution.driver import Driver

        if self._pool is None:
            self._check_cluster()
        pool = self._connect()
        with stop_requests() as stop, Progress(backlog.total) as progress:
            driver = Driver(pool, self.ledger, backlog, progress, self._batch, self._beat, solve)
            try:
                driver.run(stop)
            finally:
                runs, seconds = self._invocation["runs"], self._invocation["worker_seconds"]
                self.note(runs=runs + progress.finished, worker_seconds=seconds + driver.busy_seconds)


@contextlib.contextmanager
def open_session(study: Study, client: "Client | None" = None) -> Iterator[Session]:
    try:
        with contextlib.ExitStack() as stack:
            yield Session(study, client, stack)
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        what = f"The disk under {study.output} is full" if full else f"{study.output} cannot be written"
        raise StudyError(
            f"{what} ({error.strerror or error}). What was saved is intact: "
            f"{'free some space' if full else 'mend that'}, then run the same command again."
        ) from error
