"""A study driven by a relay of jobs. Each driver first queues its successor, which starts however that driver ends."""

import contextlib
import dataclasses
import hashlib
import logging
import os
import pickle
import shutil
import signal
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np
import psutil

from drapsweep.pipeline.cluster.checks import listening_host
from drapsweep.pipeline.cluster.detached import driver_log, order_file
from drapsweep.pipeline.cluster.network import address_facing
from drapsweep.pipeline.cluster.roster import Entry, Role, Roster
from drapsweep.pipeline.cluster.scripts import Request, Script, refusal, script_of, submit, time_limit
from drapsweep.pipeline.cluster.systems import SYSTEMS, RefusedError, sbatch_variables
from drapsweep.pipeline.config.clusters import Queue
from drapsweep.pipeline.config.study import Study
from drapsweep.pipeline.errors import StudyError
from drapsweep.pipeline.paths import shell_path
from drapsweep.pipeline.store.files import write_atomically
from drapsweep.pipeline.store.folder import find_store
from drapsweep.pipeline.store.integrity import IntegrityCheck
from drapsweep.pipeline.store.results import Results
from drapsweep.pipeline.study.variables import Status

log = logging.getLogger(__name__)

_LONGEST_MARGIN = 120  # seconds before its walltime at which a driver hands on
_MARGIN_SHARE = 0.25  # of a short walltime
_FRUITLESS_LIMIT = 3  # drivers in a row

Result = TypeVar("Result")


@dataclass(frozen=True)
class Order:
    """The study as it was when submitted, with the user's code in it: later edits reach no driver."""

    verb: str  # run or tune
    study: Study
    queue: Queue
    login_host: str  # the address there of the network that the user named
    commands: Path  # where the queue's own are
    variables: dict[str, str] | None = None  # sbatch's, from the environment; an earlier release's order has none


@dataclass(frozen=True)
class Baton:
    """What a driver gets on its command line."""

    output: Path
    digest: str  # of the order, which is code, in a folder that colleagues may be able to write
    achieved: int = -1  # when the driver before it began
    fruitless: int = 0  # drivers in a row before that one, which achieved nothing

    @classmethod
    def of(cls, words: list[str]) -> "Baton":
        output, digest, achieved, fruitless = words
        return cls(Path(output), digest, int(achieved), int(fruitless))

    @property
    def words(self) -> list[str]:
        return list(map(str, dataclasses.astuple(self)))


def driver_script(queue: Queue, baton: Baton, after: str | None = None) -> Script:
    request = Request(queue, is_driver=True, after=after)
    return script_of(request, driver_log(baton.output), "drapsweep.pipeline.cli.in_job", baton.words)


def _submit_driver(queue: Queue, baton: Baton, after: str | None = None) -> Entry:
    entry = Entry(queue.scheduler, Role.DRIVER, submit(queue, driver_script(queue, baton, after)))
    Roster(baton.output).add(entry)
    return entry


def detach(verb: str, study: Study) -> str:
    """Submit the first driver of a study whose store is ready. Returns what there is to say."""
    queue = study.cluster
    assert isinstance(queue, Queue)
    output = study.output.absolute()
    options = dataclasses.replace(study.options, recompute=None)  # which is done
    commands = Path(shutil.which(SYSTEMS[queue.scheduler].submit_command) or "").parent
    submitted = dataclasses.replace(study, options=options)
    order = Order(verb, submitted, queue, listening_host(queue), commands, sbatch_variables())
    content = pickle.dumps(order)
    write_atomically(order_file(output), content)
    driver_log(output).parent.mkdir(exist_ok=True)
    try:
        entry = _submit_driver(queue, Baton(output, hashlib.sha256(content).hexdigest()))
    except RefusedError as error:
        order_file(output).unlink()
        raise refusal(Request(queue, is_driver=True), error) from None
    folder = shell_path(study.output)
    return (
        f"The driver is job {entry.id}, and writes to {driver_log(study.output)}. You may log out.\n"
        f"To follow it: drapsweep status {folder}\nTo end it: drapsweep stop {folder}"
    )


def _order_of(baton: Baton) -> Order | None:
    """None if the study has been stopped, or submitted anew."""
    try:
        content = order_file(baton.output).read_bytes()
    except FileNotFoundError:
        return None
    if hashlib.sha256(content).hexdigest() != baton.digest:
        return None
    order: Order = pickle.loads(content)
    return order


def _achieved(output: Path) -> int:
    """A number that grows as the study gets on. Retrying failed runs in vain leaves it as it is."""
    results = Results(find_store(output))
    status = IntegrityCheck(results).status
    lacking = results.lacking(results.provenance.incomplete, status == Status.DONE)
    return int(np.count_nonzero(status) + np.count_nonzero((status == Status.DONE) & ~lacking))


def _next_baton(baton: Baton) -> Baton:
    achieved = _achieved(baton.output)
    fruitless = baton.fruitless + 1 if achieved == baton.achieved else 0
    if fruitless >= _FRUITLESS_LIMIT:
        raise StudyError(
            f"{fruitless} drivers in a row ended without a new result, so no other follows. If the workers' jobs were "
            "still waiting, raise cluster.driver_walltime; if the drivers were killed, cluster.driver_memory."
        )
    return dataclasses.replace(baton, achieved=achieved, fruitless=fruitless)


@contextlib.contextmanager
def _interrupted_before(walltime: int) -> Iterator[None]:
    began = psutil.Process().create_time()  # of the job's shell, whose place this process has taken
    margin = min(_LONGEST_MARGIN, _MARGIN_SHARE * walltime)
    timer = threading.Timer(began + walltime - margin - time.time(), os.kill, [os.getpid(), signal.SIGTERM])
    timer.daemon = True
    if walltime:  # 0 is no limit
        timer.start()
    try:
        yield
    finally:
        timer.cancel()


def _on_this_node(order: Order, output: Path) -> Study:
    os.environ["PATH"] = os.pathsep.join([os.environ.get("PATH", os.defpath), str(order.commands)])
    if order.variables is not None:  # a prologue or --export may have changed them since `plan` showed them
        for name in sbatch_variables():
            del os.environ[name]
        os.environ.update(order.variables)
    queue = dataclasses.replace(order.queue, detach=False, host=address_facing(order.login_host))
    return dataclasses.replace(order.study, cluster=queue, output=output)


class Leg:
    """One driver's part of the relay, from inside its job."""

    def __init__(self, order: Order, baton: Baton) -> None:
        self.verb = order.verb
        self._order = order
        self._baton = baton
        self._roster = Roster(baton.output)
        self._entry = Entry(order.queue.scheduler, Role.DRIVER, SYSTEMS[order.queue.scheduler].own_id() or "0")
        self._successor: Entry | None = None

    @classmethod
    def taking(cls, baton: Baton) -> "Leg | None":
        """None if there is nothing to do."""
        order = _order_of(baton)
        return cls(order, baton) if order else None

    def run(self, work: Callable[[Study], Result]) -> Result | None:
        """None if it was interrupted. The relay ends with the work, or with its error."""
        log.info(f"{time.strftime('%Y-%m-%d %H:%M:%S')}: job {self._entry.id} drives the study.")
        self._roster.add(self._entry)  # its submitter may not have got that far
        try:
            study = _on_this_node(self._order, self._baton.output)
            self._baton = _next_baton(self._baton)
            self._queue_successor()
            with _interrupted_before(time_limit(Request(self._order.queue, is_driver=True))):
                result = work(study)
        except KeyboardInterrupt:
            self._hand_on()
            return None
        except Exception:
            self._end_relay()
            raise
        order_file(self._baton.output).unlink(missing_ok=True)
        self._end_relay()
        return result

    def _queue_successor(self) -> None:
        try:
            self._successor = self._successor or _submit_driver(self._order.queue, self._baton, self._entry.id)
        except RefusedError as error:
            log.warning(f"The queue refused this driver's successor ({error}).")

    def _hand_on(self) -> None:
        if _order_of(self._baton) is None:
            log.info("Stopped. What was finished is saved.")
            return
        self._queue_successor()  # where a user's jobs are limited, the workers have made room by now
        if self._successor is None:
            raise StudyError("What was finished is saved, but no driver follows: submit the study again.")
        log.info(f"What was finished is saved. Job {self._successor.id} goes on from here.")

    def _end_relay(self) -> None:
        self._roster.remove(self._entry)
        self._roster.cancel(self._roster.entries(Role.DRIVER))
