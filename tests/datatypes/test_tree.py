import bisect
import random
from functools import partial

import pytest

from gdpruler.datatypes import nodes
from gdpruler.datatypes.parts import NotLoaded, Parts, pack, unpack
from gdpruler.datatypes.tree import Tree
from gdpruler.datatypes.undo import UndoLog
from gdpruler.errors import CommandError


class Shelf:
    """Holds one tree's stored form, and runs changes as a transaction does."""

    def __init__(self, ordered):
        self.ordered, self.stored, self.root = ordered, {}, None

    def open(self):
        tree = Tree(Parts(), self.root and unpack(self.root), ordered=self.ordered)
        tree.parts.mark_stored(0, b"key")
        return tree

    def run(self, tree, work):
        """After each miss, the attempt is undone and made again."""
        while True:
            tree.parts.undo = UndoLog()
            try:
                return work()
            except NotLoaded as miss:
                self.undo(tree)
                for _, _, part in miss.wanted:
                    tree.parts.load(part, self.stored[part])

    def undo(self, tree):
        tree.parts.undo.roll_back()

    def commit(self, tree):
        new, dropped = tree.parts.take_changes()
        for part in dropped:
            del self.stored[part]
        self.stored |= new
        self.root = pack(tree.root.fields())

    def reachable(self, stored):
        children = unpack(stored)[2]
        return set(children).union(*(self.reachable(self.stored[child]) for child in children))


@pytest.fixture(autouse=True)
def tiny_nodes(monkeypatch):
    monkeypatch.setattr(nodes, "LEAF_ITEMS", 4)
    monkeypatch.setattr(nodes, "LEAF_BYTES", 40)
    monkeypatch.setattr(nodes, "FANOUT", 3)


def change_by_position(chance, tree, model):
    at = chance.randint(0, len(model))
    if chance.random() < 0.6:
        items = [chance.randbytes(chance.choice([0, 2, 50])) for _ in range(chance.choice([1, 1, 3, 40]))]
        tree.insert(at, items)
        model[at:at] = items
    elif at < len(model):
        tree.overwrite(at, b"overwritten" * 3)
        model[at] = b"overwritten" * 3


def change_in_order(chance, tree, model):
    for _ in range(chance.choice([1, 20])):
        item = bytes(chance.choices(b"ab\0\xff", k=chance.randint(0, 5)))
        assert tree.rank(item) == bisect.bisect_left(model, item)
        if item in model:
            tree.remove(item)
            model.remove(item)
        else:
            tree.add(item)
            bisect.insort(model, item)


def change_a_copy(seed, change, tree, model):
    chance, model = random.Random(seed), model[:]
    for _ in range(chance.randint(1, 3)):
        start, stop = sorted(chance.randint(0, len(model)) for _ in range(2))
        assert tree.slice(start, stop) == model[start:stop]
        if chance.random() < 0.15:
            start, stop = (0, len(model)) if chance.random() < 0.1 else (start, stop)
            tree.cut(start, stop)
            del model[start:stop]
        else:
            change(chance, tree, model)
    return model


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("change", [change_by_position, change_in_order])
def test_a_tree_behaves_as_a_list_whatever_is_undone_or_evicted_and_leaves_no_part_behind(seed, change):
    chance, model, shelf = random.Random(seed), [], Shelf(change is change_in_order)
    tallest, tree = 0, shelf.open()
    for _ in range(200):
        changed = shelf.run(tree, partial(change_a_copy, chance.random(), change, tree, model))
        if chance.random() < 0.2:
            shelf.undo(tree)
        else:
            model = changed
        if chance.random() < 0.5:
            shelf.commit(tree)
            assert shelf.reachable(shelf.root) == set(shelf.stored)
            assert tree.parts.weight == sum(node.weight for node in tree.parts.nodes.values())
            tallest, tree = max(tallest, tree.root.height), chance.choice([tree, shelf.open()])
        if chance.random() < 0.3:
            walked = shelf.run(tree, lambda tree=tree: list(tree.walk(backwards=True)))
            assert walked == list(enumerate(model))[::-1]
        tree.parts.evict(retained=())
    assert tallest >= 3


def test_a_newer_format_is_refused():
    with pytest.raises(CommandError, match="newer version"):
        unpack(b"\x04" + pack([])[1:])
