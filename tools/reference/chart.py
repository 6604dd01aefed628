"""The page of the chart's values, from `values.yaml`."""

import re
from pathlib import Path

from tools.reference.markdown import page

ROOT = Path(__file__).parents[2]


def render() -> str:
    values = re.sub(r"\n\n+", "\n", (ROOT / "charts" / "gdpruler" / "values.yaml").read_text())
    return page("Chart values", f"```yaml\n{values}```")
