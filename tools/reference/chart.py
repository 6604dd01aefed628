"""The page of the chart's values, from `values.yaml` and its comments."""

from collections.abc import Iterator
from pathlib import Path

from tools.reference.markdown import page, table

VALUES = Path(__file__).parents[2] / "charts" / "gdpruler" / "values.yaml"
INTRODUCTION = """\
The Helm chart in `charts/gdpruler` [installs the operator](../how-to/install.md). Set its values with
`--set`, as in `--set podMonitor.enabled=true`, or in a file that you pass with `-f`. The settings of a
single store are in its [CompliantStore](resources.md#compliantstore)."""


def render() -> str:
    return page("Chart values", INTRODUCTION, table(("Value", "Default", "Meaning"), _rows()))


def _rows() -> Iterator[tuple[str, str, str]]:
    """Yield each value with the comment above it. A value is on one line, and at most one level deep."""
    group = ""
    comment = list[str]()
    for line in filter(None, VALUES.read_text().splitlines()):
        if line.lstrip().startswith("#"):
            comment.append(line.lstrip("# "))
            continue
        name, _, default = line.strip().partition(": ")
        if not default:
            group = name.removesuffix(":")
            continue
        path = f"{group}.{name}" if line.startswith(" ") else name
        if not comment:
            raise ValueError(f"{VALUES.name} has no comment on {path}")
        yield f"`{path}`", f"`{default}`", " ".join(comment)
        comment = []
