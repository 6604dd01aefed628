"""Groups stay right when release 0.2.0, which keeps only some of their rows, has had the stream meanwhile."""

import random

from gdpruler.datatypes.consumer_groups import LAST_ID, NEVER, Pending
from gdpruler.datatypes.streams import Stream
from gdpruler.datatypes.undo import UndoLog
from gdpruler.datatypes.values import empty


def new_group():
    stream = empty(Stream)
    stream.use_undo_log(UndoLog())
    stream.groups.create(b"g", 0, 0)
    return stream.groups, stream.groups.get(b"g")


def newer_rows(groups, group):
    prefixes = tuple(group.prefix(letter) for letter in (b"A", b"I", b"T"))
    return [row for row in groups.tree.slice(0, groups.tree.count) if row.startswith(prefixes)]


def put_back(groups, group, rows):
    for row in newer_rows(groups, group):
        groups.tree.remove(row)
    for row in rows:
        groups.tree.add(row)


def test_the_order_by_age_is_right_or_known_to_be_outdated():
    chance = random.Random(0)
    groups, group = new_group()
    groups.index_by_time(group)
    for now_ms in range(400):
        is_older_release = chance.random() < 0.3
        before = newer_rows(groups, group)
        for id_ in chance.choices(range(1, 12), k=2):
            if chance.random() < 0.4:
                groups.acknowledge(group, id_)
            else:
                groups.assign(group, Pending(id_, b"c", now_ms, 1))
        if is_older_release:
            put_back(groups, group, before)
        if groups.longest_pending(group, 0, 99) is None:
            assert is_older_release
            groups.index_by_time(group)
        expected = sorted(
            (each.delivered_ms, each.id) for each in groups.pending(group, None, 0, LAST_ID, None)
        )
        assert [(each.delivered_ms, each.id) for each in groups.longest_pending(group, 0, 99)] == expected


def test_a_consumer_of_the_older_release_was_active_when_it_was_last_seen():
    groups, group = new_group()
    groups.see(group, b"old", 1000, is_active=True)
    put_back(groups, group, [])
    for name in (b"old", b"new"):
        groups.see(group, name, 2000, is_active=False)
    assert [groups.active_ms(group, name) for name in (b"old", b"new")] == [1000, NEVER]
