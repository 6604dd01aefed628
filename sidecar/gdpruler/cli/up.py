"""`gdpruler up`."""

import contextlib
import logging
import resource
import ssl
from pathlib import Path
from typing import Annotated

import typer
import uvloop

from gdpruler.cluster.settings import PEER_OFFSET, ClusterSettings
from gdpruler.errors import StartError
from gdpruler.runtime.enforcer import HTTP_PORT, RESP_PORT, Enforcer, Settings
from gdpruler.runtime.local import service as local
from gdpruler.runtime.local.folder import DataFolder
from gdpruler.storage.engines.redis import is_clustered


def register(app: typer.Typer) -> None:
    app.command()(up)


def up(
    files: Annotated[list[Path], typer.Option("--file", "-f", help="A manifest, or a folder of them.")],
    data: Annotated[Path, typer.Option(help="The folder for keys, records, the ledger and the log.")],
    backend: Annotated[
        str,
        typer.Option(
            envvar="GDPRULER_BACKEND", help="rocksdb, redis://…, rediss://…, unix://… or redis+sentinel://…"
        ),
    ] = "rocksdb",
    bind: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="For Redis clients; 0 picks a free one.")
    ] = RESP_PORT,
    http_port: Annotated[
        int, typer.Option(min=0, max=65535, help="For the API and the console.")
    ] = HTTP_PORT,
    store: Annotated[
        str | None, typer.Option(help="The store to run, if the manifests hold several.")
    ] = None,
    tls_cert: Annotated[
        Path | None, typer.Option(help="A PEM certificate chain: serve both ports over TLS.")
    ] = None,
    tls_key: Annotated[Path | None, typer.Option(help="Its private key, if not in the same file.")] = None,
    tls_client_ca: Annotated[Path | None, typer.Option(help="The issuers of client certificates.")] = None,
    announce: Annotated[
        str, typer.Option(help="On Redis Cluster: the host that clients are sent to; by default --bind.")
    ] = "",
    peer_offset: Annotated[
        int, typer.Option(help="On Redis Cluster: enforcers meet on their engine's port plus this.")
    ] = PEER_OFFSET,
) -> None:
    """Run an enforcer on local manifests, and reload them when they change."""
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    with contextlib.suppress(ValueError, OSError):  # the usual 1024 files are fewer than the connection limit
        most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    folder = DataFolder(data)
    tls = _tls(tls_cert, tls_key, tls_client_ca)
    in_cluster = backend != "rocksdb" and uvloop.run(is_clustered(backend))
    cluster = ClusterSettings(announce, peer_offset=peer_offset) if in_cluster else None
    settings = Settings(
        backend, folder.db, folder.ledger, folder.audit, bind, port, http_port, tls, cluster=cluster
    )

    def say_ready(enforcer: Enforcer) -> None:
        host = f"[{bind}]" if ":" in bind else bind
        secure = "s" if tls else ""
        status = enforcer.monitor.status.of_enforcer()
        name = status["store"]
        state = f"with {status['records']} records"
        if enforcer.node or status["indexing"]:
            state = "as one node of a sharded store" if enforcer.node else "while it indexes its records"
        typer.echo(
            f"ready: store {name} on redis{secure}://{host}:{enforcer.server.port}"
            f" and http{secure}://{host}:{enforcer.http_port}, {state}"
        )

    uvloop.run(local.run(local.Manifests(files, folder, store), folder, settings, say_ready))


def _tls(certificate: Path | None, key: Path | None, client_ca: Path | None) -> ssl.SSLContext | None:
    if certificate is None:
        if key or client_ca:
            raise StartError("--tls-key and --tls-client-ca need --tls-cert")
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(certificate, key)
        if client_ca:
            context.load_verify_locations(client_ca)
            context.verify_mode = ssl.CERT_OPTIONAL
    except OSError as error:
        raise StartError(f"cannot load the TLS files: {error}") from None
    return context
