import random

import hiredis
import pytest

from gdpruler import limits
from gdpruler.errors import CommandError
from gdpruler.resp.parser import Parser, ProtocolError


def parse(chunks, value_limit=limits.VALUE_BYTES):
    parser, found = Parser(), []
    for chunk in chunks:
        parser.feed(chunk, value_limit)
        while True:
            try:
                request = parser.next(value_limit)
            except ProtocolError as error:
                return [*found, str(error)]
            except CommandError as error:
                request = str(error)
            if request is None:
                break
            found.append(request)
    return found


def parse_every_way(stream, **options):
    whole = parse([stream], **options)
    assert parse([stream[at : at + 1] for at in range(len(stream))], **options) == whole
    return whole


def test_random_requests_survive_any_cut():
    generator = random.Random(1)
    pieces = [b"", b"\r\n", b"$3\r\n", b"*1", b"\x00\xff", b"x" * 5000]
    for _ in range(200):
        requests = [
            [
                b"".join(generator.choices(pieces, k=generator.randint(0, 3)))
                for _ in range(generator.choice([1, 3, 70]))
            ]
            for _ in range(3)
        ]
        stream = b"".join(hiredis.pack_command(tuple(request)) for request in requests)
        cuts = sorted(generator.choices(range(len(stream)), k=generator.randint(0, 30)))
        assert parse(stream[a:b] for a, b in zip([0, *cuts], [*cuts, None], strict=True)) == requests


@pytest.mark.parametrize(
    ("stream", "requests"),
    [
        (b"PING\r\n\r\n  get  k \n", [[b"PING"], [b"get", b"k"]]),
        (b'set "a \\x41\\n\\"" \'it\\\'s\' ""\r\n', [[b"set", b'a A\n"', b"it's", b""]]),
        (b"*0\r\n*-1\r\n*1\r\n$4\r\nPING\r\n", [[b"PING"]]),
    ],
)
def test_inline_and_empty_requests(stream, requests):
    assert parse_every_way(stream) == requests


@pytest.mark.parametrize(
    ("stream", "cause"),
    [
        (b"*x\r\n", "invalid multibulk length"),
        (b"*2147483647\r\n", "invalid multibulk length"),
        (b"*1\r\n*1\r\n", "expected '$', got '*'"),
        (b"*1\r\n$-1\r\n", "invalid bulk length"),
        (b"*1\r\n$9999999999\r\n", "invalid bulk length"),
        (b"*1\r\n$1\r\nab\r\n", "a bulk string is longer than its length says"),
        (b"*1\r\n$" + b"1" * 40, "too big bulk count string"),
        (b'get "k\r\n', "unbalanced quotes in request"),
        (b'get "k"x\r\n', "unbalanced quotes in request"),
        (b"POST / HTTP/1.1\r\n", "this port speaks RESP, not HTTP"),
    ],
)
def test_protocol_errors(stream, cause):
    assert parse_every_way(stream) == [f"Protocol error: {cause}"]


@pytest.mark.parametrize("stream", [b"*11\r\n", b"*2\r\n$4\r\nAUTH\r\n$20000\r\n", b"x" * 20_000], ids=len)
def test_little_is_accepted_before_sign_in(stream):
    assert parse([stream], value_limit=None)[0].startswith("Protocol error")


def test_a_value_over_the_limit_is_refused_at_its_length_and_skipped_unheld():
    parser = Parser()
    parser.feed(b"*4\r\n$3\r\nSET\r\n$1\r\nk\r\n$10000000\r\n", 5000)
    with pytest.raises(CommandError, match="at most 5000 bytes"):
        parser.next(5000)
    for _ in range(100):
        parser.feed(b"x" * 100_000, 5000)
        assert (parser.next(5000), parser.buffered) == (None, 0)
    parser.feed(b"\r\n$2\r\nNX\r\nPING\r\n", 5000)
    assert parser.next(5000) == [b"PING"]


def test_requests_that_arrive_one_by_one_and_are_not_taken_count_as_buffered():
    parser, request = Parser(), hiredis.pack_command(("GET", "k"))
    for _ in range(100):
        parser.feed(request, limits.VALUE_BYTES)
    assert parser.buffered == 99 * len(request)
    assert list(iter(lambda: parser.next(limits.VALUE_BYTES), None)) == [[b"GET", b"k"]] * 100
    assert parser.is_empty


def test_a_pipeline_keeps_its_order_around_a_value_with_line_breaks():
    requests = [
        [b"SET", b"%d" % n, b"a\r\n$1\r\nb" if n % 700 == 5 else b"v" * (n % 50)] for n in range(3000)
    ]
    stream = b"".join(hiredis.pack_command(tuple(request)) for request in requests)
    for size in (1000, 70_000, len(stream)):
        assert parse(stream[at : at + size] for at in range(0, len(stream), size)) == requests
