"""The client's half of mutual attestation, against a real enforcer over TLS."""

import asyncio
import contextlib
import json
import subprocess
from dataclasses import replace

import pytest
from cryptography.hazmat.primitives.serialization import Encoding
from redis.exceptions import ConnectionError

from gdpruler.attestation.live import MOST_WAITING
from gdpruler.attestation.remote import attest
from gdpruler.client import AsyncClient, Client, CommandError, Unavailable
from gdpruler.keyring import Keyring
from gdpruler.resources.confidential import Confidential
from gdpruler.runtime.pod.tls import TlsIdentity
from gdpruler_operator.keys.authority import CertificateAuthority
from tests.support.attested import TOKEN, certify, serving
from tests.support.hardware import flipped, refused


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("live")) as live:
        yield live


@pytest.fixture
def live(running):
    running.renew()
    return running


def test_the_trust_file_lets_a_stock_client_connect(live, tmp_path):
    run = live.command(
        "-f", live.manifests, "--allow-simulated", "--trust-file", tmp_path / "ca.pem", "--json"
    )
    result = json.loads(run.stdout)
    assert result["simulated"] and {"report-data", "tls-key", "store", "policy"} <= set(result["checked"])
    options = ["--tls", "--cacert", tmp_path / "ca.pem", "--user", "alice", "--pass", TOKEN]
    command = ["redis-cli", "-h", "127.0.0.1", "-p", str(live.port), *options, "PING"]
    assert subprocess.run(command, capture_output=True, text=True).stdout == "PONG\n"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ([], "tee: expected real hardware"),
        (["--allow-simulated", "--policy-digest", "00" * 32], "policy: expected 0000"),
        (["--allow-simulated", "--store", "bank"], "store: expected bank, found shop"),
    ],
)
def test_a_refusal_writes_no_trust_file(live, tmp_path, options, cause):
    run = live.command(*options, "--trust-file", tmp_path / "ca.pem")
    assert run.returncode == 1 and cause in run.stderr and TOKEN not in run.stderr
    assert not (tmp_path / "ca.pem").exists()


def test_evidence_relayed_from_another_enforcer_is_refused(live):
    genuine = live.attester(TlsIdentity())
    live.enforcer.monitor.status.attest_with(genuine)
    with refused("tls-key"):
        attest("127.0.0.1", live.trust())

    async def relabelled(nonce):
        return await genuine(nonce) | {"tls_key": live.tls.public_key(Encoding.DER).hex()}

    live.enforcer.monitor.status.attest_with(relabelled)
    with refused("report-data"):
        attest("127.0.0.1", live.trust())


def test_replayed_evidence_is_refused(live):
    attester = live.attester()
    live.enforcer.monitor.status.attest_with(lambda _: attester(bytes(32)))
    with refused("report-data"):
        attest("127.0.0.1", live.trust())


def test_an_enforcer_with_no_evidence_says_so(live):
    live.enforcer.monitor.status.attest_with(None)
    with refused("evidence", "outside a TEE"):
        attest("127.0.0.1", live.trust())


async def ask(client):
    async with client:
        return await client.get("alice:note")


def test_the_python_clients_attest_on_connecting(live):
    trust = live.trust(store="default/shop", policy_digest=live.bundle.digest)
    with Client(live.url, attest=trust) as client:
        client.put("alice:note", "hello")
        assert client.attested.verdict.protection == "simulated"
    assert asyncio.run(ask(AsyncClient(live.url, attest=trust))) == b"hello"
    with refused("measurement"):
        Client(live.url, attest=replace(trust, confidential=Confidential(measurements=["00" * 48])))
    with pytest.raises(CommandError, match="rediss"):
        Client(live.url.replace("rediss", "redis"), attest=trust)


def test_an_attested_client_trusts_no_system_root(live, tmp_path, monkeypatch):
    public = CertificateAuthority(Keyring.create("public"))
    (tmp_path / "roots.pem").write_text(public.certificate)
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "roots.pem"))
    blocking, asynchronous = Client(live.url, attest=live.trust()), AsyncClient(live.url, attest=live.trust())
    certify(live.tls, public)
    with Client(live.url) as ordinary:
        assert ordinary.redis.ping()
    with pytest.raises(Unavailable, match="CERTIFICATE_VERIFY_FAILED"):
        blocking.get("alice:note")
    with pytest.raises(Unavailable, match=r"(?i)certificate"):
        asyncio.run(ask(asynchronous))


def test_anonymous_callers_cannot_queue_up_without_bound(live):
    async def flood():
        attester = live.attester()
        return await asyncio.gather(*(attester(bytes(32)) for _ in range(20)), return_exceptions=True)

    assert sum(isinstance(answer, Unavailable) for answer in asyncio.run(flood())) == 20 - MOST_WAITING
    with pytest.raises(CommandError, match="nonce"):
        asyncio.run(live.attester()(b"short"))


@pytest.mark.parametrize("change", [False, True])
def test_the_network_can_neither_read_nor_change_a_request(live, change):
    key, seen = f"alice:on-the-wire-{change}", bytearray()

    async def relay(reader, writer, meddles):
        while chunk := await reader.read(1 << 16):
            seen.extend(chunk)
            writer.write(flipped(chunk, len(chunk) - 30) if meddles and len(chunk) > 5000 else chunk)
        writer.close()

    async def accept(reader, writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", live.port)
        both = relay(reader, far_writer, change), relay(far_reader, writer, False)
        await asyncio.gather(*both, return_exceptions=True)

    async def put():
        async with await asyncio.start_server(accept, "127.0.0.1") as server:
            url = f"{live.url.rpartition(':')[0]}:{server.sockets[0].getsockname()[1]}"
            async with AsyncClient(url, attest=live.trust(), timeout=30) as client:
                await client.redis.set(key, b"private" * 1000)

    with pytest.raises(ConnectionError) if change else contextlib.nullcontext():
        asyncio.run(put())
    assert len(seen) > 7000 and not any(text in seen for text in (b"private", b"alice", TOKEN.encode()))
    with Client(live.url, attest=live.trust()) as client:
        assert client.get(key) == (None if change else b"private" * 1000)
