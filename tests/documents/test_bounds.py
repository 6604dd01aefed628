"""Values that are made to cost much. A process of its own reads them, under caps on memory and CPU."""

import pickle
import resource
import subprocess
import sys

import pytest

from gdpruler.documents.budget import OutOfBounds
from gdpruler.documents.leaves import Leaves
from gdpruler.documents.readable import ReadableValues
from gdpruler.errors import CommandError
from gdpruler.policy.sources import Contents, IdSource
from tests.support.serialising import WRAPPERS, marshal
from tests.support.servers import ROOT

MEMORY_BYTES = 700 << 20
CPU_SECONDS = 120


def multiplied(levels):
    node = ["x"]
    for _ in range(levels):
        node = [node] * 10
    return node


def costly_values():
    for name in ("gzip", "zlib", "zstd", "lz4"):
        yield f"a {name} bomb", WRAPPERS[name](bytes(100 << 20))
    wrapped = b"[1]"
    for _ in range(150):
        wrapped = WRAPPERS["zlib"](wrapped)
    yield "wrappers in wrappers", wrapped
    yield "many gzip members", WRAPPERS["gzip"](b"") * 200_000
    yield "deep JSON", b"[" * 100_000 + b"]" * 100_000
    yield "wide JSON", b"[" + b"{}," * 5_000_000 + b"{}]"
    yield "deep MessagePack", b"\x91" * 100_000 + b"\x90"
    yield "wide MessagePack", b"\xdd\x00\xf0\x00\x00" + b"\x90" * 0xF00000
    yield "deep PHP", b"a:1:{i:0;" * 100_000 + b"N;" + b"}" * 100_000
    yield "deep Marshal", b"\x04\x08" + b"[\x06" * 100_000 + b"0"
    yield (
        "Marshal that multiplies links",
        b"\x04\x08" + b"[\x07" * 60 + b"[\0" + b"".join(b"@%c" % (65 - n) for n in range(60)),
    )
    yield (
        "deep Java",
        b"\xac\xed\0\5"
        + b"ur\0\2[L"
        + bytes(8)
        + b"\2\0\0xp\0\0\0\1"
        + b"uq\0~\0\0\0\0\0\1" * 100_000
        + b"p",
    )
    yield "a deep pickle", b"\x80\x02)" + b"\x85" * 100_000 + b"."
    yield "a long pickle", b"\x80\x02N" + b"20" * 5_000_000 + b"."
    yield "a pickle that multiplies references", pickle.dumps(multiplied(30))
    yield "a pickle that multiplies a long text", pickle.dumps(["x " * 500_000] * 100_000)
    yield "a pickle with such a key", b"\x80\x02})" + b"2\x86" * 80 + b"Ns."
    yield (
        "bombs inside a document",
        pickle.dumps([WRAPPERS["zlib"](b"%d " % n * (5 << 20)) for n in range(10)]),
    )


def lying_values():
    yield b"\x80\x04\x8e" + b"\xff" * 7 + b"\x00."
    yield b"\x80\x04\x96" + b"\xff" * 5 + b"\0\0\0."
    yield b"\xdd\xff\xff\xff\xff" * 1000
    yield b"\x04\x08[\x04\xff\xff\xff\x3f"
    yield b'a:999999999999:{s:999999999999:"'
    yield b"\xac\xed\0\5ur\0\2[J" + bytes(8) + b"\2\0\0xp\x7f\xff\xff\xff"


def read_them_all():
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_BYTES, MEMORY_BYTES))
    resource.setrlimit(resource.RLIMIT_CPU, (CPU_SECONDS, CPU_SECONDS))
    source = IdSource("value", path="/**/id")
    for name, data in costly_values():
        print(name, flush=True)
        with pytest.raises(OutOfBounds):
            ReadableValues(lambda name: False).value(data)
        assert Leaves(data).opaque
        if name != "bombs inside a document" and "long text" not in name:  # no glob steps into a text
            with pytest.raises(CommandError, match="its owner cannot be looked for"):
                source.first_id(Contents.of_item(data, data))
    for data in lying_values():
        values = ReadableValues(lambda name: False)
        values.value(data)
        assert not values.has_document
    assert ReadableValues(lambda name: False).value(b"\x80\x02]r\xff\xff\xff\x7f.") == []
    assert source.first_id(Contents.of_item(b"", marshal({"a": {"id": 7}}))) == b"7"
    print("all read")


@pytest.mark.slow
def test_each_costs_bounded_time_and_memory():
    program = "from tests.documents.test_bounds import read_them_all; read_them_all()"
    result = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True)
    assert result.stdout.endswith("all read\n"), result.stdout[-100:] + result.stderr[-2000:]
