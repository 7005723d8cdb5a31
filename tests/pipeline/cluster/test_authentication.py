"""Only the study's key opens its ports. These tests knock on loopback, at a study that they have started."""

import asyncio
import contextlib
import socket
import ssl
import sys
from pathlib import Path

import dask
import pytest
from distributed.comm import connect
from studies import SMALL, alive, done, listening, slow_algorithm, started, wait_until

from drapsweep.pipeline.cluster.pools import open_pool
from drapsweep.pipeline.cluster.tls import new_key, security_of
from drapsweep.pipeline.config.clusters import Local


def identity(address, **connection):
    async def ask():
        comm = await connect(address, timeout=0.5, **connection)
        try:
            await comm.write({"op": "identity", "reply": True})
            return await asyncio.wait_for(comm.read(), 5)
        finally:
            comm.abort()

    return asyncio.run(ask())


def trusting(key=None):
    """A client that does not check the server, so that only the server can refuse."""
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
        wait_until(lambda: pool.tend().workers)
        addresses = [pool.client.scheduler.address, *pool.client.nthreads()]
        for address in addresses:
            assert address.startswith("tls://127.0.0.1:")
            assert "id" in identity(address, ssl_context=trusting(key))
            for context in (trusting(), trusting(new_key())):
                with pytest.raises(OSError):
                    identity(address, ssl_context=context)
            with pytest.raises(OSError):
                identity(address.replace("tls", "tcp"))
            with socket.create_connection(("127.0.0.1", int(address.rpartition(":")[2])), timeout=10) as plain:
                plain.sendall(b"GET /health HTTP/1.0\r\n\r\n")
                with contextlib.suppress(ConnectionResetError):
                    assert b"HTTP" not in plain.recv(1000)


def test_dasks_configuration_does_not_weaken_the_key():
    settings = {"require-encryption": False, "tls.ca-file": "theirs.pem", "tls.max-version": 1.2, "tls.ciphers": "NULL"}
    with dask.config.set({f"distributed.comm.{name}": value for name, value in settings.items()}):
        arguments = security_of(new_key()).get_listen_args("worker")
    assert arguments["require_encryption"]
    assert arguments["ssl_context"].verify_mode == ssl.CERT_REQUIRED
    assert arguments["ssl_context"].cert_store_stats()["x509"] == 1


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads other processes' sockets")
def test_a_local_study_has_a_port_a_process_and_shows_its_key_nowhere(tmp_path):
    driver = started("run", *slow_algorithm(tmp_path), *SMALL, "trials=300", "cluster.workers=2", "output=out")
    try:
        wait_until(lambda: done("out"))
        family = [driver, *driver.children(recursive=True)]
        wait_until(lambda: all(listening([each]) for each in family))
        assert [each.ip for each in listening(family)] == ["127.0.0.1"] * 3
        assert "PRIVATE KEY" not in str([(each.cmdline(), each.environ()) for each in family])
        (tmp_path / "hurry").touch()
        assert "PRIVATE KEY" not in "".join(driver.communicate(timeout=120))
    finally:
        for process in alive([driver]):
            process.kill()
    assert not any(b"PRIVATE KEY" in path.read_bytes() for path in Path("out").rglob("*") if path.is_file())
