"""Says why a place has no backups of a store's keys: the place is wrong, or the keys are."""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Iterator

from gdpruler.backup.repository import Repository
from gdpruler.buckets import Bucket
from gdpruler.errors import Unavailable

# A bucket may hold anything else, in any amount.
MOST_LISTINGS = 100
_MOST_NAMED = 5
_BACKUPS = re.compile(r"backups-[0-9a-f]{16}")


def explain_absence(repository: Repository) -> str:
    """Look in and around the place, and return what is there instead. It blocks."""
    bucket = repository.bucket
    inside = list(_backup_folders(bucket))
    places = _places_of(repository.root, bucket, inside)
    if not places and (around := bucket.surroundings()):
        places = _places_of(repository.root, around, list(_backup_folders(around)))
    places = [place for place in places if place != bucket.url]
    if places:
        return f"the prefix is wrong, and the backups of these keys are in {_some(places)}"
    others = [folder for folder in inside if folder != repository.root and folder.count("/") == 1]
    if others:
        return (
            f"it has the backups of other keys in {_some(others)}, and none in {repository.root}. "
            "Is the prefix right, and are these the keys of the store that was backed up?"
        )
    if repository.root in inside:
        return f"no backup in {repository.root} was finished, or all have been deleted"
    folders = bucket.folders("")
    content = f"it has only the folders {_some(folders)}" if folders else "it has no folders at all"
    return f"the prefix or the bucket is wrong, since {content}"


def _places_of(root: str, bucket: Bucket, folders: list[str]) -> list[str]:
    """Return the places that a restore would have to name, to find those of the folders that are `root`."""
    paths = (f"{bucket.url.rstrip('/')}/{folder}" for folder in folders)
    return [path.removesuffix(f"/{root}") for path in paths if path.endswith(f"/{root}")]


def _backup_folders(bucket: Bucket) -> Iterator[str]:
    """Yield the folders that hold some store's backups, the nearest first."""
    waiting = deque([""])
    for _ in range(MOST_LISTINGS):
        if not waiting:
            return
        parent = waiting.popleft()
        try:
            names = bucket.folders(parent)
        except Unavailable:
            if not parent:
                return  # the credentials may be good only for the prefix
            continue
        for name in names:
            folder = f"{parent}/{name}".lstrip("/")
            if _BACKUPS.fullmatch(name):
                yield folder
            else:
                waiting.append(folder)


def _some(names: list[str]) -> str:
    return ", ".join(names[:_MOST_NAMED]) + (" and more" if len(names) > _MOST_NAMED else "")
