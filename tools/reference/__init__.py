"""The manual's generated pages, which `make reference` writes from the code."""

from pathlib import Path

from gdpruler.commands import reference as redis_commands
from tools.reference import chart, command_line, metrics, resources

FOLDER = Path(__file__).parents[2] / "docs" / "reference"
PAGES = {
    "resources.md": resources.render,
    "commands.md": redis_commands.render,
    "command-line.md": command_line.render,
    "metrics.md": metrics.render,
    "chart.md": chart.render,
}
