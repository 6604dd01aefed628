"""The reference pages on commands, HTTP, the Python client, errors and status say what the product does."""

import ast
import dataclasses
import inspect
import json
import re
import subprocess
import sys
import urllib.error
import urllib.request

import pytest
import redis
import yaml

from gdpruler import client
from gdpruler.client.connection import translating_errors
from gdpruler.commands.table import COMMANDS
from gdpruler.http import data, operations, rights
from gdpruler.http.requests import SESSION_PARAMETERS
from gdpruler.monitor.reporting.log_pages import OPTIONS
from gdpruler.policy.rules import REASONS
from tests.support.cluster import Cluster
from tests.support.guides import MAKE_RUN, follow, rows_in, section
from tests.support.servers import ROOT, RedisServer, Up

SOURCE = ROOT / "sidecar" / "gdpruler"
ROUTES = {
    f"{route.method} {re.sub(r':[^}]*', '', route.path)}"
    for route in (*data.routes, *rights.routes, *operations.routes)
}


def page(name):
    return (ROOT / "docs" / "reference" / name).read_text()


def in_backticks(text):
    return re.findall(r"`([^`\n]+)`", text)


def first_column(text):
    return {name for row in rows_in(text) for name in in_backticks(row[0])}


def server_sources():
    tools = {"bench", "cli", "client", "testing", "transfer"}
    return [
        path.read_text() for path in SOURCE.rglob("*.py") if path.relative_to(SOURCE).parts[0] not in tools
    ]


@pytest.fixture(scope="module")
def up(tmp_path_factory):
    with Up(tmp_path_factory.mktemp("up")) as running:
        yield running


def http(up, method, path):
    """Send a request as the controller, and return the reply's JSON whatever its status."""
    headers = {"Authorization": f"Bearer {up.token('shop-api')}"}
    try:
        with urllib.request.urlopen(
            urllib.request.Request(up.http + path, None, headers, method=method)
        ) as reply:
            return json.load(reply)
    except urllib.error.HTTPError as error:
        with error:
            return json.load(error)


# Redis commands.


def as_it_comes(connection, *words):
    """Send a command, and return its reply without redis-py's conversions."""
    connection.response_callbacks.clear()
    return connection.execute_command(*words)


def listed_subcommands():
    table = rows_in(section(page("commands.md"), "Subcommands"))
    return {name.strip("`"): (in_backticks(work), in_backticks(refused)) for name, work, refused in table}


def subcommands_in_help(connection, name):
    return {line.split()[0].decode() for line in as_it_comes(connection, name, "HELP")[1:]} - {"HELP"}


def test_the_listed_subcommands_work_or_are_refused(up):
    listed = listed_subcommands()
    del listed["CLUSTER"]  # it needs shards
    with up.client("shop-api") as shop:
        for name, (working, refused) in listed.items():
            assert subcommands_in_help(shop, name) == set(working)
            for subcommand in refused:
                with pytest.raises(redis.ResponseError, match="gdpruler does not support"):
                    as_it_comes(shop, name, subcommand)


def test_every_subcommand_of_redis_is_listed(tmp_path):
    listed = listed_subcommands()
    with RedisServer(tmp_path) as server, server.client(protocol=2) as plain:
        names = [name.decode().upper() for name in as_it_comes(plain, "COMMAND", "LIST")]
    pairs = [name.split("|") for name in names if "|" in name]
    assert {name for name, _ in pairs if name.lower().encode() in COMMANDS} == set(listed)
    for name, subcommand in pairs:
        if name in listed and name != "CLUSTER":
            working, refused = listed[name]
            assert subcommand in (*working, *refused, "HELP"), name


def test_the_settings_of_config_get_are_listed(up):
    (row,) = [row for row in rows_in(page("commands.md")) if row[0] == "`CONFIG GET`"]
    with up.client("shop-api") as shop:
        assert set(in_backticks(row[1])) == set(shop.config_get("*"))


def test_the_commands_that_a_script_can_call_are_listed():
    sentence = re.search(r"(?s)A script can call the commands on keys(.*?)\. It", page("commands.md"))[1]
    assert set(in_backticks(sentence)) == {
        command.name.upper()
        for command in COMMANDS.values()
        if command.scriptable and (command.group == "pubsub" or not (command.has_keys or command.lists_keys))
    }


# GDPR commands.

NEED_OTHER_MANIFESTS = ("GDPR.AS", "GDPR.NOTICES", "GDPR.BACKUP")


def test_every_gdpr_command_has_a_row_a_syntax_and_an_example():
    text = page("gdpr-commands.md")
    names = {command.name.upper() for command in COMMANDS.values() if command.group == "gdpr"}
    assert first_column(text.partition("\n## ")[0]) == names
    for name in names:
        assert f"```\n{name}" in section(text, name)
        assert "```text" in section(text, name)


def test_every_option_of_gdpr_audit_is_listed():
    listed = first_column(section(page("gdpr-commands.md"), "GDPR.AUDIT"))
    assert {usage.split()[0] for usage in listed} == set(OPTIONS)


def test_every_field_of_an_explanation_is_listed(up):
    explanation = http(up, "GET", "/v1/explanation/alice:cart?entity=analytics")
    assert first_column(section(page("gdpr-commands.md"), "GDPR.EXPLAIN")) == set(explanation)


@pytest.mark.slow
def test_the_gdpr_commands_run_against_the_shop(tmp_path):
    headings = re.findall(r"(?m)^## (.*)", page("gdpr-commands.md"))
    sections = [heading for heading in headings if heading not in NEED_OTHER_MANIFESTS]
    follow("reference/gdpr-commands.md", tmp_path, sections=sections, before=MAKE_RUN)


@pytest.mark.slow
def test_all_gdpr_commands_run_once_the_shop_is_changed_as_the_page_says(tmp_path):
    changes = """
    cp -rL policies/shop changed
    mkdir backups
    sed -i 's/^  purposes: .orders.$/&\\n  actForOwners: true/' changed/entities.yaml
    sed -i 's/^  purposes: .recommendations.$/&\\n  notify: true/' changed/entities.yaml
    echo "  backup: {to: {path: $PWD/backups}}" >>changed/store.yaml
    """
    before = changes + MAKE_RUN.replace("policies/shop", "changed")
    follow("reference/gdpr-commands.md", tmp_path, before=before)


# HTTP.


def test_every_route_is_listed():
    text = page("http-api.md")
    open_routes = first_column(section(text, "Routes that need no credential"))
    assert set(re.findall(r"(?m)^### `(.*)`", text)) | open_routes == ROUTES


def parameters_in_openapi(document, method, path):
    item = document["paths"][path]
    given = [*item.get("parameters", ()), *item[method.lower()].get("parameters", ())]
    shared = document["components"]["parameters"]
    resolved = [shared[each["$ref"].rpartition("/")[2]] if "$ref" in each else each for each in given]
    return {each["name"] for each in resolved if each["in"] == "query"}


def test_the_page_and_openapi_have_every_parameter_of_each_route(up):
    text = page("http-api.md")
    document = yaml.safe_load((SOURCE / "http" / "openapi.yaml").read_text())
    for route in re.findall(r"(?m)^### `(.*)`", text):
        method, path = route.split()
        refusal = http(up, method, re.sub(r"\{\w+\}", "alice", path) + "?unknown")["message"]
        own = set(refusal.partition("this takes ")[2].split(", ")) - set(SESSION_PARAMETERS)
        assert own <= set(in_backticks(section(text, f"`{route}`"))), route
        assert own == parameters_in_openapi(document, method, path) - set(SESSION_PARAMETERS), route


@pytest.mark.slow
def test_the_http_examples_run_against_the_shop(tmp_path):
    follow("reference/http-api.md", tmp_path, before=MAKE_RUN)
    assert "recommender" in (tmp_path / "log.csv").read_text()
    assert "profiles" in (tmp_path / "processing.html").read_text()


# The Python client.


def usage(name, method):
    parameters = list(inspect.signature(method).parameters.values())[1:]
    return f"{name}({', '.join(each.name + '=' * (each.default is not each.empty) for each in parameters)})"


@pytest.mark.parametrize("kind", [client.Client, client.AsyncClient])
def test_every_method_and_argument_of_the_client_is_listed(kind):
    methods = dict(inspect.getmembers(kind, inspect.isfunction))
    usages = {usage(name, method) for name, method in methods.items() if name[0] != "_" and name != "close"}
    assert first_column(page("python-client.md")) == usages | set(inspect.signature(kind).parameters)


def test_every_field_of_pins_and_where_is_listed():
    fields = {field.name for kind in (client.Pins, client.Where) for field in dataclasses.fields(kind)}
    assert fields <= set(in_backticks(section(page("python-client.md"), "Methods on records")))


@pytest.mark.slow
def test_the_python_example_prints_what_its_comments_say(tmp_path):
    example = re.search(r"(?s)```python\n(.*?)```", page("python-client.md"))[1]
    with Up(tmp_path) as shop:
        (tmp_path / ".data").symlink_to(shop.data)
        command = [sys.executable, "-c", example.replace("6380", str(shop.port))]
        printed = subprocess.check_output(command, cwd=tmp_path, text=True, timeout=60)
    assert printed.splitlines() == re.findall(r"print.*  # (.*)", example)


# Errors.


def error_rows():
    return rows_in(section(page("errors.md"), "All errors"))


def codes_in(source):
    """Yield the codes that a module's errors have, either as a class's `code` or as an argument."""
    yield from re.findall(r'\bcode = "([A-Z]+)"', source)
    for call in ast.walk(ast.parse(source)):
        if isinstance(call, ast.Call) and re.search(r"Error$|NotReady$|[rR]edirect$", ast.unparse(call.func)):
            texts = [each.value for each in call.args if isinstance(each, ast.Constant)]
            yield from (text for text in texts if re.fullmatch("[A-Z]+", str(text)))


def test_every_error_code_and_denial_reason_is_listed():
    listed = [name.split() for row in error_rows() for name in in_backticks(row[0])]
    sources = [source for source in server_sources() if "gdpruler.errors" in source or "code = " in source]
    assert {words[0] for words in listed} == {code for source in sources for code in codes_in(source)}
    assert [words[1] for words in listed if words[0] == "NOPERM"] == list(REASONS)


def test_every_refusal_over_http_is_listed():
    listed = {row[1] for row in error_rows()}
    for path in (SOURCE / "http").glob("*.py"):
        for status, reason in re.findall(r'(\d{3}), "(\w+)"', path.read_text()):
            assert f"{status} `{reason}`" in listed


def test_each_error_becomes_the_listed_python_exception():
    for error, _, exception, *_ in error_rows():
        if error.startswith("`") and exception.startswith("`"):
            with pytest.raises(getattr(client, exception.strip("`"))), translating_errors():
                raise redis._parsers.BaseParser.parse_error(with_message(error.strip("`")))


def with_message(error):
    return error if " " in error else f"{error} the cause"


@pytest.mark.parametrize("code", ["ERR", "OOM", "WRONGTYPE"])
def test_a_command_error_keeps_its_code(code):
    with pytest.raises(client.CommandError, match=r"^the cause$") as raised, translating_errors():
        raise redis._parsers.BaseParser.parse_error(with_message(code))
    assert raised.value.code == code


# Status.


def fields_of(status, prefix=""):
    """Return the dotted names of the status's fields. A table by reason or by name counts as one field."""
    tables = {"warnings", "troubles", "denied", "wouldDeny", "generations", "requested"}
    names = set()
    for name, value in status.items():
        is_nested = isinstance(value, dict) and name not in tables
        names |= fields_of(value, f"{prefix}{name}.") if is_nested else {prefix + name}
    return names


def test_every_field_of_the_status_is_listed(up):
    text = page("status.md")
    others = first_column(section(text, "Warnings")) | first_column(section(text, "With shards"))
    assert first_column(text) - others == fields_of(http(up, "GET", "/v1/status"))


def test_every_warning_is_listed():
    reason = r'"((?:[A-Z][a-z]+){2,})"'
    raised = set(re.findall(reason, (SOURCE / "monitor" / "reporting" / "status.py").read_text()))
    for source in server_sources():
        raised.update(re.findall(rf"\.warn(?:_for_a_while)?[(,]\s*{reason}", source))
    assert first_column(section(page("status.md"), "Warnings")) == raised


@pytest.mark.slow
def test_what_shards_add_is_listed(up, tmp_path):
    with Cluster(tmp_path) as cluster:
        cluster.add().reshard(1)
        (pod,) = cluster.pods
        status = pod.json("GDPR.STATUS")
        with pod.client() as shop:
            assert subcommands_in_help(shop, "CLUSTER") == set(listed_subcommands()["CLUSTER"][0])
    with_shards = section(page("status.md"), "With shards")
    assert first_column(with_shards) == fields_of(status) - fields_of(http(up, "GET", "/v1/status"))
    (about_nodes,) = [meaning for name, meaning in rows_in(with_shards) if name == "`cluster.nodes`"]
    assert set(in_backticks(about_nodes)) == set(status["cluster"]["nodes"][0])


@pytest.mark.slow
def test_the_status_example_runs_against_the_shop(tmp_path):
    follow("reference/status.md", tmp_path, before=MAKE_RUN)
