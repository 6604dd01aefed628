"""What the index keeps for speed, and must still get right: its bags and its table of groups."""

import random

from gdpruler.datatypes.collection import Kind
from gdpruler.keyring import Keyring
from gdpruler.policy.terms import Stamp
from gdpruler.storage.index.entries import Entry
from gdpruler.storage.index.primary import Index
from gdpruler.storage.ledger.state import LedgerState
from gdpruler.storage.records.addresses import Addresses
from gdpruler.storage.records.metadata import Shape


def new_index():
    return Index(Addresses(Keyring.create("s")), LedgerState(), ["owner", "purpose", "expiry"])


def group_of(index, generation):
    return index.group(0, None, Shape(Kind.STRING, generation, Stamp()), False, False)


def add(index, number, group):
    entry = Entry(b"%d" % number, index.subject(b"ann"), group, 1, 0)
    index.add(entry)
    return entry


def test_a_long_bag_lists_each_member_once_while_entries_leave_and_come_back():
    index = new_index()
    groups = [group_of(index, 1), group_of(index, 2)]
    entries = [add(index, number, groups[0]) for number in range(3000)]
    chance = random.Random(1)
    while entries:
        for _ in range(8):
            index.move(chance.choice(entries), chance.choice(groups))
        index.remove(entries.pop(chance.randrange(len(entries))))
        if len(entries) % 100 == 0:
            for bag in (*groups, index.subject(b"ann")):
                expected = [entry for entry in entries if bag in (entry.group, entry.subject)]
                assert sorted(bag.members(), key=id) == sorted(expected, key=id)


def test_a_group_that_was_forgotten_while_empty_follows_the_manifests_once_it_has_a_record():
    index = new_index()
    cached = group_of(index, 1)
    for generation in range(2, 3000):
        group_of(index, generation)
    assert group_of(index, 1) is not cached

    entry = add(index, 0, cached)
    index.regroup(reattribute=False)
    assert cached.stale
    assert index.find(0, entry.name).group is group_of(index, 1)
