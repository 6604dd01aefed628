"""Each reader, on what the real serialiser writes, and on those values with random damage."""

import collections
import dataclasses
import datetime
import decimal
import enum
import json
import pickle
import random
import shutil
import struct
import subprocess
import uuid
import zlib
from pathlib import Path

import msgpack
import pytest

from gdpruler.documents.budget import Budget, OutOfBounds
from gdpruler.documents.leaves import Leaves
from gdpruler.documents.model import CYCLE
from gdpruler.documents.readable import ReadableValues
from gdpruler.documents.reading import NO_DOCUMENT, read
from tests.support.serialising import FORMATS, WRAPPERS, marshal

HERE = Path(__file__).parent
PLAIN = {"id": "7", "name": "Nguyễn Лев", "tags": ["a", {"b": "c"}]}
MUTATIONS = 400


def document(data):
    return read(data, Budget())


def samples_of(program, *arguments):
    if not shutil.which(program):
        pytest.skip(f"{program} is not installed")
    lines = subprocess.run(
        [program, *arguments], capture_output=True, check=True, text=True
    ).stdout.splitlines()
    return {name: bytes.fromhex(data) for name, data in map(str.split, lines)}


def survives_damage(samples):
    """Whatever the bytes, reading gives a document, no document or OutOfBounds, and exports valid JSON."""
    chance = random.Random(22)
    still_documents = 0
    for sample in samples:
        for _ in range(MUTATIONS):
            data = bytearray(sample[:4000] + sample[4000:][-4000:])
            for _ in range(chance.randint(1, 3)):
                at, other = chance.randrange(len(data) + 1), chance.randrange(len(data) + 1)
                pieces = [
                    b"",
                    chance.randbytes(1),
                    b"\xff\xff\xff\x7f",
                    data[other : other + chance.randint(1, 20)],
                ]
                data[at : at + chance.choice([0, 1, 1, 4])] = chance.choice(pieces)
            Leaves(bytes(data))
            values = ReadableValues(lambda name: name == "id")
            try:
                json.dumps(values.value(bytes(data)), allow_nan=False, ensure_ascii=False).encode()
            except OutOfBounds:
                continue
            still_documents += values.has_document
    assert still_documents, "the damage must leave some values readable, or it tests only their first bytes"


@pytest.mark.parametrize("inner", [None, *WRAPPERS])
@pytest.mark.parametrize("outer", [None, *WRAPPERS])
def test_every_format_is_read_inside_any_two_wrappers(inner, outer):
    for name, write in FORMATS.items():
        data = write(PLAIN)
        for wrapper in filter(None, (inner, outer)):
            data = WRAPPERS[wrapper](data)
        assert document(data) == PLAIN, name


def test_wrapped_values_survive_damage():
    survives_damage(
        [wrap(FORMATS["msgpack"](PLAIN)) for wrap in WRAPPERS.values()] + [FORMATS["json"](PLAIN)]
    )


@pytest.mark.parametrize(
    "text",
    [
        *(
            "",
            "7",
            "1.5",
            "true",
            "null",
            "king",
            "kitchens",
            "mira@example.org",
            "Version 2\n.",
            "(see above).",
        ),
        *("a|b", "a:1", "{name}", "[INFO] up", '"quoted" he said', "x^2 + 1 = y", "N;o", "aGVsbG8gd29ybGQ="),
        *("d7d7559e-9b31-4f15-9e63-9b7531eef483", "ܐܪܡܝܐ", "cart\nitems."),
    ],
)
def test_plain_text_stays_text(text):
    assert document(text.encode()) is NO_DOCUMENT


def test_a_format_must_account_for_every_byte():
    for name, write in FORMATS.items():
        assert document(write(PLAIN) + b"\x07") is NO_DOCUMENT, name
        assert document(write(PLAIN)[:-1]) is NO_DOCUMENT, name


class Tier(enum.Enum):
    GOLD = "gold"


@dataclasses.dataclass
class Customer:
    id: int
    friend: object = None


@dataclasses.dataclass(slots=True)
class Slotted:
    id: int


class Basket(dict):
    pass


class Lines(list):
    pass


Point = collections.namedtuple("Point", "x y")


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_pickle(protocol, monkeypatch):
    monkeypatch.setitem(__import__("sys").modules, __name__, type("Module", (), dict(globals())))
    customer = Customer(7)
    customer.friend = customer
    noon = datetime.datetime(2026, 12, 25, 12, 0, 1, 5, datetime.UTC)
    shared = ["twice"]
    pairs = [
        ([None, True, -1, 255, 65536, -(2**70), 1.5, "é\n\\", b"\xff"],) * 2,
        (
            [(1, 2), {3}, frozenset([4]), collections.deque([5], 9), Point(6, 7), Lines([8])],
            [[1, 2], [3], [4], [5], [6, 7], [8]],
        ),
        (
            [
                collections.OrderedDict(a=1),
                collections.defaultdict(list, a=1),
                collections.Counter(a=1),
                Basket(a=1),
            ],
            [{"a": 1}] * 4,
        ),
        ({1: "a", "1": "b", (1, "x"): "c"}, {"1": "a", "1 (1)": "b", "[1, x]": "c"}),
        (
            [noon, noon.date(), datetime.time(4, 5)],
            ["2026-12-25T12:00:01.000005 UTC", "2026-12-25", "04:05:00"],
        ),
        ([uuid.UUID(int=1), decimal.Decimal("1.50"), Tier.GOLD], [str(uuid.UUID(int=1)), "1.50", "gold"]),
        (customer, {"id": 7, "friend": CYCLE}),
        ([shared, shared, bytearray(b"\xfe")], [["twice"], ["twice"], b"\xfe"]),
        ("seven", "seven"),
    ]
    if protocol >= 2:
        pairs.append((Slotted(7), {"id": 7}))
    written = [pickle.dumps(value, protocol) for value, _ in pairs]
    assert [document(data) for data in written] == [expected for _, expected in pairs]
    survives_damage(written[:7])


def test_what_a_pickle_names_is_never_imported_or_called(tmp_path):
    target = tmp_path / "made"
    assert document(b"cos\nmkdir\n(V%b\ntR." % bytes(target)) == str(target)
    assert document(b"\x80\x02cthis\ns\n.") == "this.s"
    assert not target.exists() and "this" not in __import__("sys").modules


def test_messagepack():
    packed = msgpack.packb(
        {1: [b"\xff", None, 1.5], "at": msgpack.Timestamp(1), "ext": msgpack.ExtType(5, b"x")}
    )
    assert document(packed) == {"1": [b"\xff", None, 1.5], "at": "1970-01-01T00:00:01+00:00", "ext": b"x"}
    survives_damage([packed])


def test_php(tmp_path):
    samples = samples_of("php", "-d", "error_reporting=E_ERROR", HERE / "samples.php", tmp_path)
    town = {"name": "Köln"}
    assert {name: document(data) for name, data in samples.items()} == {
        "scalars": [None, True, False, -7, 1.5, 'a";b', b"\xff", "Gold"],
        "object": {"id": 7, "name": "Лев", "itself": CYCLE},
        "links": {"a": "x", "c": town, "d": town, "b": "x"},
        "sparse": {"3": "c", "1": "a"},
        "custom": {"(contents)": 'a:1:{s:2:"id";i:7;}'},
        **{
            handler: {"uid": 7, "town": town, "again": town}
            for handler in ("php", "php_binary", "php_serialize")
        },
    }
    survives_damage(samples.values())


def test_marshal():
    samples = samples_of("ruby", "-Ku", HERE / "samples.rb")
    assert {name: document(data) for name, data in samples.items()} == {
        "numbers": [
            0,
            1,
            -1,
            122,
            123,
            -123,
            -124,
            255,
            256,
            -257,
            65536,
            2**30,
            -(2**30),
            2**70,
            -(2**70),
            1.5,
        ],
        "others": [None, True, False, "name", "name", "Köln", "String", "a+"],
        "object": {"id": 7, "name": "Лев", "itself": CYCLE},
        "links": ["twice", 2.5, "2026-12-25T04:05:06 UTC", "twice", [1], {"twice": "twice"}],
        "encodings": ["Köln", "東京", "é", b"\xff"],
        "collections": [["a", "b"], {"a": 1}, {"1": 2, "1 (1)": 3}, {"x": 1, "y": 2}],
        "decimal": "0.125e2",
    }
    survives_damage(samples.values())


def test_the_later_cache_formats_of_rails_read_as_the_first():
    """Debian has only Rails 6.1, so these are built as ActiveSupport's source says."""
    entries = [
        b"\0" + marshal([PLAIN]),
        b"\1" + zlib.compress(marshal([PLAIN])),
        b"\0\x11" + struct.pack("<Bdl", 0x01, -1, -1) + marshal(PLAIN),
        b"\0\x11" + struct.pack("<Bdl", 0x81, 1e9, -1) + zlib.compress(marshal(PLAIN)),
    ]
    assert [document(entry) for entry in entries] == [{"value": PLAIN}] * 4
    survives_damage(entries)


@pytest.mark.slow
def test_java():
    samples = samples_of("java", HERE / "Samples.java")
    expected = {
        "object": {
            "id": 7,
            "active": True,
            "itself": CYCLE,
            "name": "Лев 😀\0",
            "scores": [1, -2],
            "state": "NEW",
        },
        "maps": [{"a": 1}] * 9,
        "lists": [["x"]] * 17,
        "scalars": [
            *(
                7,
                1.5,
                False,
                "00000000-0000-0001-ffff-ffffffffffff",
                "1970-01-01T00:00:01+00:00",
                -12,
                "12.50",
            ),
            *(
                "built",
                "y" * 70000,
                b"\xff",
                "java.lang.String",
                {"label": "p", "x": 1.5},
                {"(contents)": ["by hand"]},
            ),
        ],
    }
    for protocol in (1, 2):
        assert {name: document(samples[f"{name}{protocol}"]) for name in expected} == expected
    assert document(samples["times2"]) == ["1970-01-01T00:00:01+00:00", "2026-12-25", "2026-12-25T04:05:00"]
    # In protocol 1, only an Externalizable's own class knows where it ends.
    assert document(samples["times1"]) is NO_DOCUMENT
    survives_damage(samples.values())
