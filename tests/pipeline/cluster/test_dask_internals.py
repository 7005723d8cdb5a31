"""Tests of the effect of each use of Dask's internals, on a real scheduler and real workers.

If a new release of Dask renames one of those internals, a test here fails.
"""

import asyncio
import contextlib
import logging
import queue
import threading
import time
from types import SimpleNamespace

import dask
import psutil
import pytest
from distributed import Client, get_worker
from distributed.batched import BatchedSend
from distributed.comm import connect
from studies import listening_addresses, wait_until

from drapsweep.pipeline.cluster import dask_internals
from drapsweep.pipeline.cluster.network import LOOPBACK
from drapsweep.pipeline.cluster.pools import open_pool
from drapsweep.pipeline.cluster.servers import DASK_SETTINGS, make_worker, run_scheduler
from drapsweep.pipeline.cluster.tls import make_security, new_key
from drapsweep.pipeline.config.clusters import Local


@contextlib.contextmanager
def run_cluster(count, folder):
    """Run a study's scheduler, its workers and a client, all in this process."""
    key = new_key()
    with run_scheduler(LOOPBACK, key, None) as cluster, Client(cluster, set_as_default=False) as client:

        async def start():
            return await make_worker(cluster.scheduler_address, key, f"test.{len(workers)}", str(folder))

        workers = []
        try:
            while len(workers) < count:
                workers.append(cluster.sync(start))
            yield SimpleNamespace(
                scheduler=cluster.scheduler, workers=workers, client=client, key=key, sync=cluster.sync
            )
        finally:
            for worker in workers:
                cluster.sync(worker.close)


@pytest.fixture
def cluster(tmp_path):
    with run_cluster(2, tmp_path) as running:
        yield running


@pytest.fixture
def event(cluster):
    """Return an event for tasks to wait for. It is set when the test ends, so that the workers can close."""
    shared = threading.Event()  # Dask's own Event would leave a default client in this process
    for worker in cluster.workers:
        worker.event = shared
    yield shared
    shared.set()


def test_every_setting_is_one_that_dask_has():
    for name in DASK_SETTINGS:
        assert any(dask.config.get(name, "absent", config=each) != "absent" for each in dask.config.defaults), name


def test_the_scheduler_and_each_worker_open_one_port(tmp_path):
    before = set(listening_addresses([psutil.Process()]))
    with run_cluster(1, tmp_path) as cluster:
        opened = {f"tls://{each.ip}:{each.port}" for each in set(listening_addresses([psutil.Process()])) - before}
        assert opened == {cluster.scheduler.address, cluster.workers[0].address}


def test_no_task_waits_behind_a_hung_one(cluster, event):
    def hang_first(number):
        return get_worker().event.wait() if number == 0 else time.sleep(0.05)

    # The driver likewise sends two tasks for each worker.
    hung, *others = cluster.client.map(hang_first, range(4), key=[f"task-{number}" for number in range(4)])
    wait_until(lambda: all(each.done() for each in others), seconds=10)
    assert not hung.done()


def test_no_worker_is_told_that_another_has_left(cluster):
    leaving, staying = cluster.workers
    received = []

    def record_calls(name, handler):
        return lambda **message: received.append(name) or handler(**message)

    staying.stream_handlers.update({name: record_calls(name, each) for name, each in staying.stream_handlers.items()})
    cluster.sync(leaving.close)
    wait_until(lambda: len(cluster.client.nthreads()) == 1)
    future = cluster.client.submit(abs, -1)  # its message follows any about the other worker
    assert future.result() == 1
    assert received == ["compute-task"]


def test_heartbeats_are_seconds_apart(cluster):
    time.sleep(1.2)  # a worker's first heartbeat is due after a second, and the reply sets the interval
    states = cluster.scheduler.workers.values()
    seen = set()
    # Count the heartbeats in 2.5 s. drapsweep asks for one every 8 × 0.5 = 4 s.
    for _ in range(25):
        seen |= {(each.name, each.last_seen) for each in states}
        time.sleep(0.1)
    assert len(seen) <= 3 * len(states)  # Dask's own interval of half a second gives five or six each


def test_a_worker_stops_running_before_its_task_ends(tmp_path):
    # A worker that the scheduler has removed must count as stopped, even while its task still hangs.
    def hang():
        get_worker().began.set()
        get_worker().may_end.wait(30)

    with run_cluster(1, tmp_path) as cluster:
        (worker,) = cluster.workers
        worker.began, worker.may_end = threading.Event(), threading.Event()
        future = cluster.client.submit(hang)
        try:
            assert worker.began.wait(10)
            assert dask_internals.is_running(worker)
            cluster.sync(cluster.scheduler.remove_worker, worker.address, stimulus_id="test")
            wait_until(lambda: not dask_internals.is_running(worker), seconds=10)
        finally:
            worker.may_end.set()
            future.release()


def test_a_client_notices_that_its_scheduler_is_gone(tmp_path):
    # The client tries to reconnect for this long.
    with dask.config.set({"distributed.comm.timeouts.connect": "2s"}), run_cluster(0, tmp_path) as cluster:
        assert dask_internals.is_connected(cluster.client)
        cluster.sync(cluster.scheduler.close)
        wait_until(lambda: not dask_internals.is_connected(cluster.client), seconds=10)
        wait_until(lambda: cluster.client.status == "closed")  # closing it sooner logs a traceback at exit


def test_a_pool_counts_workers_as_they_come_and_go(tmp_path):
    with open_pool(Local(1, None), None, tmp_path, 1) as pool:
        wait_until(lambda: pool.maintain().workers == 1)
        pool.manager.cancel()
        pool.manager = SimpleNamespace(maintain=lambda connected: 0)  # the real one would replace the worker
        wait_until(lambda: pool.maintain().workers == 0, seconds=10)


def test_a_result_is_awaited_while_another_is_still_pending(cluster, event):
    results = queue.SimpleQueue()

    async def fetch(future):
        results.put(await future)

    for future in (cluster.client.submit(lambda: get_worker().event.wait()), cluster.client.submit(abs, -7)):
        dask_internals.call_in_event_loop(cluster.client, fetch, future)
    assert results.get(timeout=10) == 7
    event.set()
    assert results.get(timeout=10) is True


def test_a_closed_connection_logs_no_traceback(cluster, caplog):
    async def send_after_closing():
        comm = await connect(cluster.scheduler.address, **make_security(cluster.key).get_connection_args("client"))
        stream = BatchedSend(interval="1ms")
        stream.send({"op": "keep-alive"})
        comm.abort()
        stream.start(comm)
        await asyncio.wait_for(stream.stopped.wait(), 10)

    records = []
    handler = logging.Handler()
    handler.emit = records.append
    caplog.set_level(logging.INFO, "distributed")
    logging.getLogger("distributed").addHandler(handler)
    try:
        cluster.sync(send_after_closing)
    finally:
        logging.getLogger("distributed").removeHandler(handler)
    assert [each.getMessage() for each in records if each.exc_info] == []
