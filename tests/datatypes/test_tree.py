import bisect
import random

import pytest

from gdpruler.datatypes import nodes
from gdpruler.datatypes.stored import pack, unpack
from gdpruler.datatypes.tree import Tree
from gdpruler.errors import CommandError


class Shelf:
    """Holds one tree's parts, as its record and as its keyspace."""

    def __init__(self, ordered):
        self.ordered, self.stored, self.root, self.next_id = ordered, {}, None, 0

    def parts(self, part_ids):
        return [self.stored[part_id] for part_id in part_ids]

    def add_part(self, key, content):
        self.next_id += 1
        self.stored[self.next_id] = content
        return self.next_id

    def drop_part(self, key, part_id):
        del self.stored[part_id]

    def open(self):
        return Tree(self, self.root and unpack(self.root), ordered=self.ordered)

    def close(self, tree):
        self.root = pack(tree.write(self, b"key"))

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
            tree.swap(item, None)
            model.remove(item)
        else:
            tree.place(item)
            bisect.insort(model, item)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("change", [change_by_position, change_in_order])
def test_a_tree_behaves_as_a_list_and_leaves_no_part_behind(seed, change):
    chance, model, shelf = random.Random(seed), [], Shelf(change is change_in_order)
    tallest = 0
    for _ in range(250):
        tree = shelf.open()
        for _ in range(chance.randint(1, 3)):
            start, stop = sorted(chance.randint(0, len(model)) for _ in range(2))
            assert tree.slice(start, stop) == model[start:stop]
            if chance.random() < 0.15:
                start, stop = (0, len(model)) if chance.random() < 0.1 else (start, stop)
                tree.cut(start, stop)
                del model[start:stop]
            else:
                change(chance, tree, model)
        shelf.close(tree)
        assert list(shelf.open().walk(backwards=True)) == list(enumerate(model))[::-1]
        assert shelf.reachable(shelf.root) == set(shelf.stored)
        tallest = max(tallest, unpack(shelf.root)[0])
    assert tallest >= 3


def test_a_newer_format_is_refused():
    with pytest.raises(CommandError, match="newer version"):
        unpack(b"\x02" + pack([])[1:])
