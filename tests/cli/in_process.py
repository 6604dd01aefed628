"""Runs the command line in the test's own process, which saves a start of Python."""

from subprocess import CompletedProcess

from typer.testing import CliRunner

from gdpruler.cli.consent_words import with_command_joined
from gdpruler.cli.main import build, error_line
from gdpruler.errors import GdprulerError


def run(*arguments):
    """Return the status and output that `gdpruler` would give. An unexpected exception is raised."""
    words = with_command_joined([str(argument) for argument in arguments])
    result = CliRunner().invoke(build(words[0]), words)
    stderr = result.stderr
    if isinstance(result.exception, GdprulerError):
        stderr += f"{error_line(result.exception)}\n"
    elif result.exception and not isinstance(result.exception, SystemExit):
        raise result.exception
    return CompletedProcess(words, result.exit_code, result.stdout, stderr)


def gdpruler(*arguments, code=0):
    result = run(*arguments)
    assert result.returncode == code, result.stdout + result.stderr
    return result
