"""A RESP client that keeps every reply's wire type, for comparing servers."""

import socket


def parse(stream):
    """A reply as (type byte, content). The content of an aggregate is the flat list of its replies."""
    line = stream.readline()
    if not line:
        raise ConnectionError("the server closed the connection")
    kind, rest = line[:1], line[1:-2]
    if kind in b"$=" and rest != b"-1":
        return kind, stream.read(int(rest) + 2)[:-2]
    if kind in b"*~%>" and rest != b"-1":
        return kind, [parse(stream) for _ in range(int(rest) * (2 if kind == b"%" else 1))]
    return kind, None if kind in b"$*_" else rest


def as_bytes(arguments):
    return [each if isinstance(each, bytes) else str(each).encode() for each in arguments]


def is_error(reply):
    return reply[0] == b"-"


def plain(reply):
    content = reply[1]
    return [plain(item) for item in content] if isinstance(content, list) else content


class Wire:
    def __init__(self, port):
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=120)
        self.stream = self.socket.makefile("rb")

    def send(self, *arguments):
        bulks = [b"$%d\r\n%b\r\n" % (len(each), each) for each in as_bytes(arguments)]
        self.socket.sendall(b"*%d\r\n%b" % (len(bulks), b"".join(bulks)))

    def receive(self):
        return parse(self.stream)

    def __call__(self, *arguments):
        self.send(*arguments)
        return self.receive()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.stream.close()
        self.socket.close()
