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

_TLS = "TLS"
_CLUSTER = "On Redis Cluster"


def register(app: typer.Typer) -> None:
    app.command()(up)


def up(
    files: Annotated[
        list[Path],
        typer.Option(
            "--file", "-f", metavar="PATH", help="A manifest file, or a folder of them. Repeatable."
        ),
    ],
    data: Annotated[
        Path,
        typer.Option(
            metavar="DIR", help="The folder for the keys, the ledger, the audit log and RocksDB's records."
        ),
    ],
    backend: Annotated[
        str,
        typer.Option(
            envvar="GDPRULER_BACKEND",
            metavar="ENGINE",
            help="Where the records are stored: `rocksdb`, or the URL of a Redis. A URL begins with "
            "redis://, rediss://, unix:// or redis+sentinel://.",
        ),
    ] = "rocksdb",
    bind: Annotated[str, typer.Option(metavar="ADDRESS", help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[
        int,
        typer.Option(
            min=0,
            max=65535,
            metavar="PORT",
            help="The port for Redis clients. With 0, a free port is picked.",
        ),
    ] = RESP_PORT,
    http_port: Annotated[
        int,
        typer.Option(
            min=0,
            max=65535,
            metavar="PORT",
            help="The port for the HTTP API and the console. With 0, a free port is picked.",
        ),
    ] = HTTP_PORT,
    store: Annotated[
        str | None, typer.Option(metavar="NAME", help="The store to run, if the manifests have several.")
    ] = None,
    tls_cert: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Serve both ports over TLS, with this certificate chain in PEM.",
            rich_help_panel=_TLS,
        ),
    ] = None,
    tls_key: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="The certificate's private key, if it is not in the same file.",
            rich_help_panel=_TLS,
        ),
    ] = None,
    tls_client_ca: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Let clients sign in with certificates from the CAs in this file.",
            rich_help_panel=_TLS,
        ),
    ] = None,
    announce: Annotated[
        str,
        typer.Option(
            metavar="HOST",
            help="The host name under which clients are sent to this enforcer. Default: the address of "
            "--bind.",
            rich_help_panel=_CLUSTER,
        ),
    ] = "",
    peer_offset: Annotated[
        int,
        typer.Option(
            metavar="NUMBER",
            help="Enforcers talk to each other on their Redis's port plus this number.",
            rich_help_panel=_CLUSTER,
        ),
    ] = PEER_OFFSET,
) -> None:
    """Run an enforcer on this machine, from manifest files.

    The enforcer reloads the manifests when they change, and runs until it is stopped. For an entity whose
    Secret is not among the manifests, it makes a token and writes it to `keys/tokens/NAME` in the data
    folder.

    Examples:
        gdpruler up -f policies/shop --data .data
        gdpruler up -f policies/shop --data .data --backend redis://127.0.0.1:7379
    """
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
