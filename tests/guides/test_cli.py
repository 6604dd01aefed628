"""The help of the three programs, and the pages on variables and on the scan."""

import re
import shlex

import pytest
import typer
from typer.testing import CliRunner

from gdpruler.attestation.sources import CertificateSources
from gdpruler.cli import main
from gdpruler.cli.consent_words import with_command_joined
from gdpruler_operator import kubectl
from gdpruler_operator.main import argument_parser
from tests.cli.in_process import gdpruler, run
from tests.support.guides import follow
from tests.support.servers import ROOT, SHOP
from tools.reference.command_line import all_commands

COMMANDS = all_commands()
APPLICATIONS = {"gdpruler": main.build(), "kubectl gdpruler": kubectl.build()}
PROGRAMS = {name: typer.main.get_command(app) for name, app in APPLICATIONS.items()}


def visible(command, path):
    """Yield every command that is not hidden, whether or not a help lists it."""
    yield path, command
    for name, each in getattr(command, "commands", {}).items():
        if not each.hidden:
            yield from visible(each, f"{path} {name}")


TYPER_COMMANDS = dict(each for name, program in PROGRAMS.items() for each in visible(program, name))


def examples_of(path):
    return [shlex.split(line) for line in COMMANDS[path].examples.replace("\\\n", " ").splitlines()]


def test_every_command_is_listed_under_one_job():
    listed = [row.name for rows in COMMANDS["gdpruler"].commands.values() for row in rows]
    assert len(listed) == len(set(listed))
    assert COMMANDS.keys() == {*TYPER_COMMANDS, "gdpruler-operator"}


def test_every_command_and_parameter_is_explained_in_sentences():
    for path, command in TYPER_COMMANDS.items():
        for parameter in command.params:
            where = f"{path} {parameter.opts}"
            assert (parameter.help or "").endswith("."), where
            if not getattr(parameter, "is_flag", False):
                assert re.fullmatch(r"[A-Z]+([=:/][A-Z]+)?", parameter.metavar or ""), where
            # Most commands take a second --url only in order to refuse it.
            if parameter.multiple and "--url" not in parameter.opts:
                assert "Repeatable." in parameter.help, where
    for path, described in COMMANDS.items():
        assert re.fullmatch(r"[A-Z].*\.", described.paragraphs[0]), path
        assert described.examples or described.commands, path
    for rows in COMMANDS["gdpruler-operator"].parameters.values():
        assert all(row.meaning.endswith(".") for row in rows)
    assert all(action.nargs == 0 or action.metavar for action in argument_parser()._actions)


def test_help_shows_every_option_and_no_python_type(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    for path, command in TYPER_COMMANDS.items():
        program = "gdpruler" if path.startswith("gdpruler") else "kubectl gdpruler"
        words = with_command_joined([*path.removeprefix(program).split(), "--help"])
        app = main.build(words[0]) if program == "gdpruler" else APPLICATIONS[program]
        result = CliRunner().invoke(app, words, prog_name=program)
        assert result.exit_code == 0 and result.stdout.startswith(f"Usage: {COMMANDS[path].usage}\n"), path
        assert not re.search(r"<\S+>|\bNone\b|\bFalse\b", result.stdout), path
        names = {name for each in command.params for name in each.opts if name.startswith("-")}
        assert names <= set(re.findall(r"[\w-]+", result.stdout)), path
        assert max(map(len, result.stdout.splitlines()[1:])) <= 80, path


def test_wrong_usage_shows_the_usage_line_and_exits_2():
    result = run("erase")
    assert result.returncode == 2 and "erase [OPTIONS] OWNER" in result.stderr
    result = run("keys")
    assert result.returncode == 2 and "rotate" in result.stdout


def parse(words):
    """Parse a command line without running it, and return the path of the command that it calls."""
    if words[0] == "gdpruler-operator":
        argument_parser().parse_args(words[1:])
        return words[0]
    path = "gdpruler" if words[0] == "gdpruler" else "kubectl gdpruler"
    rest = with_command_joined(words[len(path.split()) :])
    while rest and f"{path} {rest[0]}" in TYPER_COMMANDS:
        path += f" {rest.pop(0)}"
    with TYPER_COMMANDS[path].make_context(path, rest) as context:
        assert not context.args
    return path


def test_every_example_parses_as_its_own_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # These are opened while the line is parsed.
    for name in ("choices.csv", "optouts.csv", "customers.txt"):
        (tmp_path / name).touch()
    for path in COMMANDS:
        for words in examples_of(path):
            assert parse(words) == path


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["rocksdb"], indirect=True)
def test_the_examples_for_the_shop_run(shop, redis_server, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GDPRULER_URL", shop.url("shop-api"))
    (tmp_path / "policies").symlink_to(SHOP.parent)
    (tmp_path / ".data").symlink_to(shop.data)
    (tmp_path / "queries.txt").write_text('query(get("alice:preferences")) & sessionKey(shop-api)\n')
    (tmp_path / "optouts.csv").write_text("owner,time\ncarol,2026-01-05\n")
    (tmp_path / "customers.txt").write_text("carol\n")
    shop.client("shop-api").set("alice:preferences", "dark-mode")
    target = redis_server.client()
    target.mset({"alice:preferences": "older", "other": "kept"})

    offline = ["check", "test", "token", "keygen"]
    reading = ["explain", "query", "export", "search", "report", "keys status"]
    changing = ["alias", "unalias", "consent", "consent export", "consent import", "keys rotate"]
    afterwards = ["keys retire", "erase", "audit verify-receipt", "audit verify", "audit show"]
    for name in (*offline, *reading, *changing, *afterwards):
        for _, *words in examples_of(f"gdpruler {name}"):
            if "--follow" not in words:
                gdpruler(*(word.replace("7379", str(redis_server.port)) for word in words))

    # As the help of `export --to` says.
    assert target.mget("alice:preferences", "other") == [b"dark-mode", b"kept"]


def variables_in_source():
    """Return the variables that the source names: all of our own, and others where it looks them up."""
    looked_up = re.compile(r"""(?:environ(?:ment)?(?:\.get\(|\[)|getenv\()"(\w+)"|"(\w+)" in os\.environ""")
    found = set()
    for file in (*ROOT.glob("sidecar/**/*.py"), *ROOT.glob("operator/**/*.py"), ROOT / "setup.py"):
        text = file.read_text()
        # The benchmark passes variables of its own to the processes that it starts.
        if "bench" not in file.relative_to(ROOT).parts:
            found.update(re.findall(r'"((?:GDPRULER|AWS|GOOGLE|AZURE)_[A-Z0-9_]+)"', text))
            found.update("".join(groups) for groups in looked_up.findall(text))

    # These names are put together from parts.
    class Recording(dict):
        def get(self, name, default=None):
            found.add(name)
            return default

    CertificateSources.from_environment(Recording())
    return found


def test_the_page_lists_every_variable_and_none_that_is_gone():
    page = (ROOT / "docs/reference/environment.md").read_text()
    listed = set(re.findall(r"`([A-Z]+(?:_[A-Z0-9]+)+)[`=]", page))
    found = variables_in_source()
    assert found - listed == set()
    assert {name for name in listed - found if name.startswith("GDPRULER_")} == set()


@pytest.mark.slow
def test_the_page_on_the_scan_prints_what_it_shows(tmp_path):
    start = """
    redis-server --port 7379 --bind 127.0.0.1 --save '' >/dev/null &
    until redis-cli -p 7379 PING 2>/dev/null; do kill -0 $!; sleep 0.1; done
    """
    assert "name: everything-else" in follow("reference/scan.md", tmp_path, before=start)
