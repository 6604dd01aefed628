"""The operator's Prometheus metrics."""

from prometheus_client import Counter, Gauge

from gdpruler_operator.kube.kinds import StoreId

_STORE = ("store_namespace", "store")

CURRENT = Gauge(
    "gdpruler_operator_current", "1 while this replica leads, and its view of the cluster is up to date."
)
LEADING = Gauge("gdpruler_operator_leading", "1 on the replica that leads, and 0 on a standby.")
RELEASES = Counter(
    "gdpruler_operator_key_releases", "How often a store's keys were sent to an enforcer.", _STORE
)
REFUSALS = Counter(
    "gdpruler_operator_refusals",
    "The number of refused requests for a store's keys. The label `check` names the check that failed.",
    (*_STORE, "check"),
)
CONDITION = Gauge(
    "gdpruler_store_condition",
    "1 while the store's condition in the label `type` is true, and 0 while it is false.",
    (*_STORE, "type"),
)
STALLED = Gauge(
    "gdpruler_store_stalled_resources", "The number of a store's resources that are Stalled.", _STORE
)


def labels_of(store: StoreId) -> dict[str, str]:
    return dict(zip(_STORE, (store.namespace, store.name), strict=True))
