import random

import pytest

from gdpruler.errors import CommandError
from gdpruler.policy.query import parse_query
from gdpruler.policy.retention import NEVER


def parse(text):
    return parse_query(text.encode())


@pytest.mark.parametrize("joiner", ["&", " && ", " ∧ ", "\n  ∧ "])
def test_predicates_are_joined_three_ways(joiner):
    query = parse(joiner.join(['query(GET("k"))', "sessionKey(alice)", "objPurIs(a)"]))
    assert (query.operation, query.key, query.session_key, query.purposes) == ("get", b"k", b"alice", {"a"})


@pytest.mark.parametrize("listed", ["a,b", '"a, b"', "'a', \"b\"", "[a,b]"])
@pytest.mark.parametrize("name", ["objObj", "objObjections"])
def test_a_list_is_several_arguments_or_one_string(name, listed):
    assert parse(f"query(putm(k)) & {name}({listed})").pins.objections == {"a", "b"}


def test_every_setting_predicate():
    query = parse(
        "query(put(k, v)) & objOwn(alice) & objExp(1h30m) & objPur(a.b) & objOrig(shop.com/sign up)"
        " & objShare(p) & objObj() & monitor(false) & encryption(TRUE)"
    )
    assert query.pins == ({"a.b"}, frozenset(), {"p"}, "shop.com/sign up", False, True)
    assert (query.owner, query.expiry.instant(1)) == (b"alice", 1 + 5400_000_000)


@pytest.mark.parametrize(
    ("text", "instant"), [("P1D", 86_400_000_000), ("0", NEVER), ("1970-01-01T01:00:01+01:00", 1_000_000)]
)
def test_times(text, instant):
    assert parse(f'query(put(k, v)) & objExp("{text}")').expiry.instant(0) == instant


def test_a_search_of_the_log_takes_a_time_ago():
    (since,) = parse('query(getLogs()) & ge(time, "3 seconds ago")').filters
    assert since.value.ago(10_000_000) == 7_000_000


def test_a_comparison_reads_either_way_round():
    one, other = (
        parse(f"query(getm(k)) & {text}").filters for text in ("le(objExpIs, 1d)", "ge(1d, objExpIs(k))")
    )
    assert one == other
    assert one[0].relation == "le"


def test_any_bytes_can_be_quoted():
    value = bytes(range(256)) + b"\\x41"
    escaped = "".join(f"\\x{byte:02x}" for byte in value)
    assert parse(f'query(put(k, "{escaped}"))').value == value
    assert parse_query(b'query(put(k, "\x00\xff),&\\""))').value == b'\x00\xff),&"'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "column 1: expected a predicate"),
        ("query(get(k)", "column 13: expected `,` or `\\)`"),
        ("query(get(k)) ∧ objPurIs(a) x", "column 29: expected `&` or the end"),
        ('query(get("k))', "expected a closing quote"),
        ("query(fetch(k))", "column 7: expected get, put"),
        ("query(put(k))", "expected put\\(key, value\\)"),
        ("objPurIs(a)", "exactly one query"),
        ("query(get(k)) & query(get(j))", "exactly one query"),
        ("query(get(k)) & objPurpose(a)", "column 17: expected a known predicate"),
        ("query(deletem(k)) & objOwn(bob)", "expected objOwnIs"),
        ("query(put(k, v)) & !objPur(a)", "a filter after `!`"),
        ("query(put(k, v)) & objObj(a) & objObjections(b)", "only once"),
        ("query(getLogs()) & ge(time, 90)", "a duration"),
        ('query(put(k, v)) & objExp("2027-01-01+01:00")', "expected a date"),
        ('query(put(k, v)) & objExp("3 days ago")', "counts forward"),
        ('query(deletem(k)) & le(objExpIs, "3 days ago")', "counts forward"),
        ("query(put(k, v)) & objPur(a b)", "expected a purpose"),
        ("query(putm(k, metadata))", "expected putm"),
        ("query(getm(k, values))", '"data" or "metadata"'),
        ("query(getLogs()) & objShareIs(p)", "objOwnIs\\(owner\\)"),
        ("query(get(" + "f(" * 5000, "nest no deeper"),
        ("query(get(k))" + " & objPurIs(a)" * 64, "at most 64 predicates"),
        ("query(get(" + "k" * 4097 + "))", "at most 4096 bytes"),
        ("query(get(k))" + " " * 70_000, "besides its key and value"),
    ],
    ids=lambda value: value[:40],
)
def test_errors_name_the_place_and_the_cause(text, message):
    with pytest.raises(CommandError, match=message):
        parse(text)


def test_mangled_queries_are_refused_or_read_but_never_crash():
    generator, refused = random.Random(1), 0
    valid = (
        b'query(putm("a:")) & sessionKey(a) & !objOwnIs(a) & le(objExpIs, "1d") & objPur(a,b) & monitor(true)'
    )
    for _ in range(5000):
        text = bytearray(valid)
        for _ in range(generator.randint(1, 3)):
            at = generator.randrange(len(text))
            text[at : at + generator.randint(0, 4)] = generator.choice(
                [b"", b"(", b")", b",", b'"', b"\xff", b"!", b"9"]
            )
        try:
            parse_query(bytes(text))
        except CommandError:
            refused += 1
    assert 2500 < refused < 5000
