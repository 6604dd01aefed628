"""The sources `value` and `score`, on single values."""

import base64
import json
import pickle

import pytest
from pydantic import ValidationError

from gdpruler.policy.sources import Contents, IdSource
from gdpruler.resources.sources import ItemOwnerSource, OwnerSource
from tests.support.serialising import FORMATS, php


def owner(value, score=None, **spec):
    data = value if isinstance(value, bytes) else json.dumps(value).encode()
    source = IdSource.of(ItemOwnerSource.model_validate({"from": "value", **spec}))
    return source.first_id(Contents.of_item(data, data, score))


@pytest.mark.parametrize("name", FORMATS)
def test_one_path_serves_every_format(name):
    assert owner(FORMATS[name]({"user": {"ids": [42]}}), path="/user/ids/0") == b"42"


@pytest.mark.parametrize(
    ("found", "expected"),
    [
        (42, b"42"),
        (42.0, b"42"),
        ("42", b"42"),
        (4.5, None),
        (1e300, None),
        (True, None),
        ("", None),
        ([1], None),
    ],
)
def test_only_a_text_or_a_whole_number_is_an_id(found, expected):
    assert owner({"id": found}, path="/id") == expected


def test_without_a_path_the_whole_value_is_the_id():
    assert [owner(value) for value in (b"007", pickle.dumps(7), php("ann"), b'"ann"', b"{}")] == [
        b"007",
        b"7",
        b"ann",
        b"ann",
        None,
    ]


def test_the_first_match_that_gives_an_id_counts_depth_first_and_in_stored_order():
    value = {"a": {"id": "order:1"}, "b": [{"id": "user:2"}], "id": "user:3"}
    assert owner(value, path="/**/id") == b"order:1"
    assert owner(value, path="/**/id", pattern="user:{owner}") == b"2"
    assert owner(value, path="/[bc]/*/i?", pattern="user:{owner}") == b"2"
    assert owner({"x": "no", "y": "007"}, path="/*", format="int") == b"7"


def test_only_literal_steps_lead_into_a_nested_document():
    typed = json.dumps({"user": "victim"})
    value = {"comment": typed, "body": base64.b64encode(typed.encode()).decode()}
    assert owner(value, path="/comment/user") == owner(value, path="/body/**/us*") == b"victim"
    assert [owner(value, path=path) for path in ("/**/user", "/*/user", "/**/comment/user")] == [None] * 3
    assert owner({"name": "i:7;"}, path="/name") == b"i:7;"


def test_when_and_otherwise():
    spec = {
        "path": "/args/0",
        "when": {"path": "/class", "in": ["Invoice", 5, True]},
        "otherwise": [{"from": "json", "path": "/user"}, {"from": "score"}],
    }
    assert [owner({"class": name, "args": [7]}, **spec) for name in ("Invoice", 5, True, "Ship")] == [
        b"7"
    ] * 3 + [None]
    assert owner({"class": "Ship", "args": [7], "user": 8}, 9.0, **spec) == b"8"
    assert [owner({}, score, **spec) for score in (9.0, 9.5, 2.0**53, float("inf"))] == [
        b"9",
        None,
        None,
        None,
    ]


def test_a_source_of_an_earlier_release_is_recorded_as_it_was():
    assert IdSource("json", "/id").as_stored() == ["json", "/id", "", "", ""]


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (
            {"from": "json", "path": "/a", "when": {"path": "/b", "in": ["c"]}},
            "when goes only with from: value",
        ),
        ({"from": "key", "pattern": "{owner}"}, "pattern goes only with from: value"),
        ({"from": "value", "pattern": "user"}, "the pattern needs an {owner}"),
        ({"from": "value", "otherwise": [{"from": "json"}]}, "from: json needs a path"),
        ({"from": "value", "otherwise": [{"from": "value", "otherwise": []}]}, "Extra inputs"),
    ],
)
def test_a_wrong_source_is_refused(spec, message):
    with pytest.raises(ValidationError, match=message):
        OwnerSource.model_validate(spec)
