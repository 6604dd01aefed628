"""What a command's help says, and how it looks at a terminal. The manual's page is made from the same parts.

A command's docstring is its help. The first paragraph is the summary that its group lists. A last part that
begins with `Examples:` has shell commands, and is shown as it stands. An option's `metavar` is the
placeholder for its value, and its `rich_help_panel` is its heading. Its default, its variable and whether it
is required are added here, so its `help` leaves them out.

Commands and parameters are typed as `Any`, since Typer's releases differ in their base classes.
"""

import inspect
import shutil
import textwrap
from collections.abc import Iterator
from typing import Any, NamedTuple

_EXAMPLES = "\n\nExamples:\n"
_NARROWEST = 60
_WIDEST = 110
# A longer name gets a line of its own.
_LONGEST_NAME = 24


class HelpRow(NamedTuple):
    name: str
    meaning: str


class CommandHelp(NamedTuple):
    usage: str
    paragraphs: list[str]
    # The arguments and options, and the subcommands, by their headings.
    parameters: dict[str, list[HelpRow]]
    commands: dict[str, list[HelpRow]]
    examples: str


def help_of(command: Any, path: str) -> CommandHelp:
    """Return a command's help. `path` is the words that call the command."""
    paragraphs, examples = split_description(command.help or "")
    parameters: dict[str, list[HelpRow]] = {"Arguments": [], "Options": []}
    for parameter in command.params:
        if _is_argument(parameter):
            parameters["Arguments"].append(HelpRow(parameter.metavar, _meaning(parameter)))
        else:
            row = HelpRow(_with_placeholder(", ".join(parameter.opts), parameter), _meaning(parameter))
            parameters.setdefault(parameter.rich_help_panel or "Options", []).append(row)
    return CommandHelp(
        " ".join([path, *usage_words(command)]),
        paragraphs,
        {heading: rows for heading, rows in parameters.items() if rows},
        _commands_by_job(command),
        examples,
    )


def split_description(description: str) -> tuple[list[str], str]:
    """Return a description's paragraphs, each on one line, and its examples."""
    prose, _, examples = inspect.cleandoc(description).partition(_EXAMPLES)
    return [" ".join(paragraph.split()) for paragraph in prose.split("\n\n")], textwrap.dedent(examples)


def usage_words(command: Any) -> list[str]:
    """Return what follows a command's name in its usage line. Required options are spelt out."""
    options = [each for each in command.params if not _is_argument(each)]
    words = [_with_placeholder(option.opts[0], option) for option in options if option.required]
    if not all(option.required for option in options):
        words.append("[OPTIONS]")
    for argument in filter(_is_argument, command.params):
        word = argument.metavar if argument.nargs == 1 else f"{argument.metavar}..."
        words.append(word if argument.required else f"[{word}]")
    if hasattr(command, "commands"):
        words.append("COMMAND ..." if command.no_args_is_help else "[COMMAND ...]")
    return words


def _is_argument(parameter: Any) -> bool:
    return bool(parameter.param_type_name == "argument")


def _with_placeholder(name: str, option: Any) -> str:
    return name if option.is_flag else f"{name} {option.metavar}"


def _meaning(parameter: Any) -> str:
    variable = parameter.envvar
    defaults = [f"the variable {variable}"] if variable else []
    if parameter.default:
        defaults.append(f"`{parameter.default}`")
    if parameter.required and not _is_argument(parameter):
        remark = f"Required, unless {variable} is set." if variable else "Required."
    elif defaults:
        remark = f"Default: {', or else '.join(defaults)}."
    else:
        remark = ""
    return " ".join(filter(None, (parameter.help, remark)))


def _commands_by_job(command: Any) -> dict[str, list[HelpRow]]:
    rows = {
        name: HelpRow(name, split_description(each.help)[0][0])
        for name, each in getattr(command, "commands", {}).items()
        if not each.hidden
    }
    if not rows:
        return {}
    jobs = command.JOBS or {"Commands": rows}
    # The application may have been built with only some of its commands.
    return {job: [rows[name] for name in names if name in rows] for job, names in jobs.items()}


def as_text(described: CommandHelp) -> str:
    """Lay the help out for the terminal's width."""
    width = min(max(shutil.get_terminal_size().columns, _NARROWEST), _WIDEST)
    parts = [f"Usage: {described.usage}", *(_wrapped(each, width) for each in described.paragraphs)]
    parts += _tables(described.commands, width)
    parts += _tables(described.parameters, width)
    if described.examples:
        parts.append(f"Examples:\n{textwrap.indent(described.examples, '  ')}")
    return "\n\n".join(parts)


def _tables(sections: dict[str, list[HelpRow]], width: int) -> Iterator[str]:
    """Yield each heading with its rows. The meanings of all sections begin in one column."""
    lengths = [len(row.name) for rows in sections.values() for row in rows]
    name_width = min(max(lengths, default=0), _LONGEST_NAME)
    indent = " " * (name_width + 4)
    for heading, rows in sections.items():
        lines = [f"{heading}:"]
        for name, meaning in rows:
            text = textwrap.indent(_wrapped(meaning, width - len(indent)), indent)
            if len(name) > name_width:
                lines.append(f"  {name}\n{text}")
            else:
                lines.append(f"  {name:<{name_width}}  {text.lstrip()}")
        yield "\n".join(lines)


def _wrapped(text: str, width: int) -> str:
    # A URL or an option's name must stay in one piece.
    return textwrap.fill(text, width, break_long_words=False, break_on_hyphens=False)
