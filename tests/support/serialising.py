"""Writes plain data in each format and wrapper that the enforcer reads, for tests that need many values.

The writers for PHP, Ruby and Java are small imitations. tests/documents uses the real ones.
"""

import base64
import gzip
import json
import pickle
import struct
import zlib

import lz4.frame
import msgpack
import zstandard


def php(node):
    if isinstance(node, str):
        return b's:%d:"%b";' % (len(node.encode()), node.encode())
    if isinstance(node, int):
        return b"i:%d;" % node
    pairs = node.items() if isinstance(node, dict) else enumerate(node)
    return b"a:%d:{%b}" % (len(node), b"".join(php(key) + php(value) for key, value in pairs))


def php_session(node):
    return b"".join(name.encode() + b"|" + php(value) for name, value in node.items())


def marshal(node):
    def number(count):
        return b"\x03" + count.to_bytes(3, "little")

    def value(each):
        if isinstance(each, str):
            return b'"' + number(len(each.encode())) + each.encode()
        if isinstance(each, int):
            return b"i" + number(each)
        if isinstance(each, list):
            return b"[" + number(len(each)) + b"".join(map(value, each))
        return b"{" + number(len(each)) + b"".join(value(key) + value(item) for key, item in each.items())

    return b"\x04\x08" + value(node)


def java(node):
    def value(each):
        if not isinstance(each, (list, dict)):
            return b"t" + struct.pack(">H", len(str(each).encode())) + str(each).encode()
        name = b"java.util.ArrayList" if isinstance(each, list) else b"java.util.HashMap"
        contents = each if isinstance(each, list) else [part for pair in each.items() for part in pair]
        described = b"sr" + struct.pack(">H", len(name)) + name + bytes(8) + b"\x03\0\0xp"
        return described + b"".join(map(value, contents)) + b"x"

    return b"\xac\xed\0\5" + value(node)


FORMATS = {
    "json": lambda node: json.dumps(node).encode(),
    **{f"pickle{n}": lambda node, n=n: pickle.dumps(node, n) for n in range(pickle.HIGHEST_PROTOCOL + 1)},
    "msgpack": msgpack.packb,
    "php": php,
    "php-session": php_session,
    "marshal": marshal,
    "java": java,
}
WRAPPERS = {
    "gzip": gzip.compress,
    "zlib": zlib.compress,
    "zstd": zstandard.compress,
    "lz4": lz4.frame.compress,
    "base64": base64.b64encode,
    "base64url": lambda data: base64.urlsafe_b64encode(data).rstrip(b"="),
}


def serialised(random, fields, most_wrappers=2):
    """Return a map in a random format, inside up to so many random wrappers."""
    data = random.choice(list(FORMATS.values()))(fields)
    for _ in range(random.randint(0, most_wrappers)):
        data = random.choice(list(WRAPPERS.values()))(data)
    return data
