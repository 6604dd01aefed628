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
    nodes: Annotated[
        list[str],
        typer.Argument(metavar="HOST:PORT", help="The address of each Redis that is to be in the cluster."),
    ],
    data: Annotated[
        Path,
        typer.Option(
            metavar="DIR",
            help="The data folder of any of the enforcers. The command reads the store's keys from it.",
        ),
    ],
    shards: Annotated[
        int,
        typer.Option(
            min=1, metavar="COUNT", help="The number of shards. The nodes beyond that number become replicas."
        ),
    ],
    remove: Annotated[
        list[str] | None,
        typer.Option(
            metavar="HOST:PORT",
            help="Move the data off this Redis, and take it out of the cluster. Repeatable.",
        ),
    ] = None,
    peer_offset: Annotated[
        int, typer.Option(metavar="NUMBER", help="The --peer-offset with which the enforcers were started.")
    ] = PEER_OFFSET,
    patience: Annotated[
        float, typer.Option(min=0, metavar="SECONDS", help="Give up when one step has taken this long.")
    ] = 120,
) -> None:
    """Form, grow, shrink or heal a sharded store outside Kubernetes.

    Each node is a Redis in cluster mode, with an enforcer from `gdpruler up` beside it. If the command gives
    up, the exit status is 1, and it is safe to run it again.

    Examples:
        gdpruler reshard --data node1 --shards 3 \\
            127.0.0.1:7001 127.0.0.1:7002 127.0.0.1:7003
    """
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
