"""The page of the metrics, from their descriptions."""

from gdpruler.http import metrics
from gdpruler_operator import metrics as operator_metrics
from tools.reference.markdown import page, table


def render() -> str:
    enforcer = [(f"`{name}`", meaning) for name, meaning in metrics.described()]
    operator = [
        (
            f"`{family.name.removeprefix('gdpruler_')}{'_total' * (family.type == 'counter')}`",
            family.documentation,
        )
        for each in vars(operator_metrics).values()
        if hasattr(each, "describe") and not isinstance(each, type)
        for family in each.describe()
    ]
    introduction = (
        "Enforcers serve `/metrics` on port 8080, and the operator on 8081. Every name starts with "
        "`gdpruler_`, and no label holds a key or an owner. The [chart](chart.md) has alerts and a "
        "dashboard, whose queries are tested but which has not been opened in Grafana."
    )
    return page("Metrics", introduction, table(("Metric", "Meaning"), enforcer + operator))
