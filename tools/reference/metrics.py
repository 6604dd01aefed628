"""The page of the metrics, from their descriptions."""

from collections.abc import Iterable

from gdpruler.http import metrics
from gdpruler_operator import metrics as operator_metrics
from tools.reference.markdown import page, table

INTRODUCTION = """\
The enforcers and the operator serve Prometheus metrics at `/metrics`, and ask for no credential. No label
holds a key's name or an owner's id. [Monitor](../how-to/monitor.md) sets up scraping and a dashboard, and
[Alerts](alerts.md) explains the alerts. The [glossary](glossary.md) has the terms.

A metric whose name ends in `_total` is a counter, which starts at 0 when its process starts. All others
are gauges."""
ENFORCERS = """\
## Enforcers

Each enforcer serves these metrics on its HTTP port, 8080. They describe that enforcer alone, also in a
sharded store. Most of them are fields of [`GDPR.STATUS`](status.md). The usual `process_` metrics are
there too."""
OPERATOR = """\
## The operator

Each replica of the operator serves its metrics on port 8081. Only the leading replica has those about
stores, which name their store in the labels `store_namespace` and `store`."""


def render() -> str:
    enforcer = [(f"gdpruler_{name}", meaning) for name, meaning in metrics.described()]
    operator = [
        (f"{family.name}{'_total' * (family.type == 'counter')}", family.documentation)
        for each in vars(operator_metrics).values()
        if hasattr(each, "describe") and not isinstance(each, type)
        for family in each.describe()
    ]
    return page("Metrics", INTRODUCTION, ENFORCERS, _table(enforcer), OPERATOR, _table(operator))


def _table(described: Iterable[tuple[str, str]]) -> str:
    return table(("Metric", "Meaning"), ((f"`{name}`", meaning) for name, meaning in described))
