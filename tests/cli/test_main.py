"""The command as a process of its own."""

import subprocess
import sys

import pytest

from gdpruler import __version__
from gdpruler.build import FORM
from tests.support.servers import GDPRULER


def test_the_version_names_the_form():
    result = subprocess.run([*GDPRULER, "--version"], capture_output=True, text=True, check=True)
    assert FORM in ("compiled", "interpreted")
    assert result.stdout == f"gdpruler {__version__} ({FORM})\n"


def test_an_error_is_one_line_and_exits_1():
    arguments = [*GDPRULER, "keys", "status", "--url", "nonsense"]
    result = subprocess.run(arguments, capture_output=True, text=True)
    assert (result.returncode, result.stdout) == (1, "")
    assert result.stderr.startswith("gdpruler: the URL must be") and result.stderr.count("\n") == 1


@pytest.mark.parametrize(("word", "unneeded"), [("--version", "redis"), ("erase", "pydantic")])
def test_a_command_imports_only_what_it_needs(word, unneeded):
    program = "import sys; from gdpruler.cli.main import build; build(sys.argv[1]); print(*sys.modules)"
    result = subprocess.run([sys.executable, "-c", program, word], capture_output=True, text=True, check=True)
    assert not {unneeded, "gdpruler.monitor"} & set(result.stdout.split())
