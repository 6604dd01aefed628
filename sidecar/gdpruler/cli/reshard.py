"""`gdpruler reshard`: what the operator does for shards, with enforcers that `gdpruler up` runs."""

import asyncio
import re
from pathlib import Path
from typing import Annotated

import typer

from gdpruler.cluster.resharding.reconcile import DesiredCluster, over_peer_ports, reconcile
from gdpruler.cluster.settings import PEER_OFFSET
from gdpruler.errors import CommandError, Unavailable
from gdpruler.keyring import Keyring
from gdpruler.polling import Deadline
from gdpruler.runtime.local.folder import DataFolder

_PAUSE_SECONDS = 0.1


def register(app: typer.Typer) -> None:
    app.command()(reshard)


def reshard(
    nodes: Annotated[list[str], typer.Argument(help="Every engine that is to stay, as host:port.")],
    data: Annotated[Path, typer.Option(help="The --data folder of any of the enforcers, for its keys.")],
    shards: Annotated[int, typer.Option(min=1, help="The other nodes become replicas.")],
    remove: Annotated[list[str] | None, typer.Option(help="An engine to drain and remove.")] = None,
    peer_offset: Annotated[int, typer.Option(help="As given to `gdpruler up`.")] = PEER_OFFSET,
    patience: Annotated[
        float, typer.Option(min=0, help="Give up after this many seconds on one step.")
    ] = 120,
) -> None:
    """Form, grow, shrink or heal a Redis Cluster that has an enforcer beside every node."""
    names = [*nodes, *(remove or ())]
    for name in names:
        if not re.fullmatch(r".+:[0-9]{1,5}", name) or names.count(name) > 1:
            raise CommandError(f"name each engine once, as host:port, unlike `{name}`")
    if shards > len(nodes):
        raise CommandError(f"{shards} shards need as many nodes, and {len(nodes)} are to stay")
    desired = DesiredCluster(nodes, remove or (), shards)
    asyncio.run(_reshard(DataFolder(data).stored_keyring(), desired, peer_offset, patience))


async def _reshard(keyring: Keyring, desired: DesiredCluster, peer_offset: int, patience: float) -> None:
    said = ""
    deadline = Deadline(patience)
    async with over_peer_ports(keyring, peer_offset) as send:
        while True:
            result = await reconcile(send, desired)
            if result.message != said:
                said = result.message
                deadline = Deadline(patience)
                typer.echo(said)
            if result.done:
                return
            if deadline.has_passed:
                raise Unavailable(f"stuck, and safe to run again: {said}")
            await asyncio.sleep(_PAUSE_SECONDS)
