"""Tests that a study's ports answer only to the study's TLS key.

They connect only over loopback, to a study that they have started themselves.
"""

import asyncio
import contextlib
import socket
import ssl
import sys
from pathlib import Path

import dask
import pytest
from distributed.comm import connect
from studies import (
    SMALL,
    count_finished_runs,
    listening_addresses,
    living_processes,
    start_command,
    wait_until,
    write_slow_algorithm,
)

from drapsweep.pipeline.cluster.pools import open_pool
from drapsweep.pipeline.cluster.tls import make_security, new_key
from drapsweep.pipeline.config.clusters import Local


def request_identity(address, **connection):
    """Connect to a Dask server, and return its answer to the request for its identity."""

    async def ask():
        comm = await connect(address, timeout=0.5, **connection)
        try:
            await comm.write({"op": "identity", "reply": True})
            return await asyncio.wait_for(comm.read(), 5)
        finally:
            comm.abort()

    return asyncio.run(ask())


def trusting_context(key=None):
    """Return a client's TLS context that does not check the server, so that only the server can refuse."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    if key:
        Path("key.pem").write_text(key)
        context.load_cert_chain("key.pem")
    return context


def test_only_the_studys_key_gets_an_answer(tmp_path, monkeypatch):
    key = new_key()
    monkeypatch.setattr("drapsweep.pipeline.cluster.pools.new_key", lambda: key)
    with open_pool(Local(1, None), None, tmp_path, 1) as pool:
        wait_until(lambda: pool.maintain().workers)
        addresses = [pool.client.scheduler.address, *pool.client.nthreads()]
        for address in addresses:
            assert address.startswith("tls://127.0.0.1:")
            assert "id" in request_identity(address, ssl_context=trusting_context(key))
            # No answer goes to TLS without a key, TLS with another key, Dask's plain TCP, or HTTP.
            for context in (trusting_context(), trusting_context(new_key())):
                with pytest.raises(OSError):
                    request_identity(address, ssl_context=context)
            with pytest.raises(OSError):
                request_identity(address.replace("tls", "tcp"))
            with socket.create_connection(("127.0.0.1", int(address.rpartition(":")[2])), timeout=10) as plain:
                plain.sendall(b"GET /health HTTP/1.0\r\n\r\n")
                with contextlib.suppress(ConnectionResetError):
                    assert b"HTTP" not in plain.recv(1000)


def test_dasks_configuration_does_not_weaken_the_key():
    settings = {"require-encryption": False, "tls.ca-file": "theirs.pem", "tls.max-version": 1.2, "tls.ciphers": "NULL"}
    with dask.config.set({f"distributed.comm.{name}": value for name, value in settings.items()}):
        arguments = make_security(new_key()).get_listen_args("worker")
    assert arguments["require_encryption"]
    assert arguments["ssl_context"].verify_mode == ssl.CERT_REQUIRED
    assert arguments["ssl_context"].cert_store_stats()["x509"] == 1  # only the study's certificate is trusted


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads other processes' sockets")
def test_a_local_study_opens_one_port_per_process_and_shows_its_key_nowhere(tmp_path):
    driver = start_command(
        "run", *write_slow_algorithm(tmp_path), *SMALL, "trials=300", "cluster.workers=2", "output=out"
    )
    try:
        wait_until(lambda: count_finished_runs("out"))
        processes = [driver, *driver.children(recursive=True)]
        wait_until(lambda: all(listening_addresses([each]) for each in processes))
        assert [each.ip for each in listening_addresses(processes)] == ["127.0.0.1"] * 3  # the driver and two workers
        assert "PRIVATE KEY" not in str([(each.cmdline(), each.environ()) for each in processes])
        (tmp_path / "hurry").touch()
        assert "PRIVATE KEY" not in "".join(driver.communicate(timeout=120))
    finally:
        for process in living_processes([driver]):
            process.kill()
    assert not any(b"PRIVATE KEY" in path.read_bytes() for path in Path("out").rglob("*") if path.is_file())
