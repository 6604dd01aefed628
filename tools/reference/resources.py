"""The page of the resources, from their models and their CRDs."""

from collections.abc import Iterator
from pathlib import Path
from string import Template

import yaml

from gdpruler.resources.models import KINDS
from gdpruler_operator.crds import status
from gdpruler_operator.crds.generate import SHORT_NAMES
from gdpruler_operator.kube import kinds
from tools.reference.markdown import page, table
from tools.reference.schemas import Row, Schema, link, part_of, spec_rows, status_rows

HERE = Path(__file__).parent
SPEC_HEADER = ("Field", "Type", "Default", "Meaning")
STATUS_HEADER = ("Field of `status`", "Type", "Meaning")
# A part that has this many fields in common with an earlier one refers to it.
LEAST_SHARED = 3

# The page that says more about a kind or a part. A description cannot link there, since the CRDs have it too.
MORE = {
    "CompliantStore": "[Install on Kubernetes](../how-to/install.md)",
    "DataPolicy": "[Ownership](../explanation/ownership.md) and [Decisions](decisions.md)",
    "DataOwner": "[Decisions](decisions.md)",
    "DataProcessor": "[Connect an application](../how-to/connect.md)",
    "DataController": "[Connect an application](../how-to/connect.md)",
    "PrivacyOfficer": "[Answer requests](../how-to/answer-requests.md)",
    "ErasureRequest": "[the fields of a receipt](rights.md)",
    "Backup": "[Backup and restore](../how-to/backup.md)",
    "Audit": "[the guide to the audit log](../how-to/audit-log.md)",
    "BackupSchedule": "[Backup and restore](../how-to/backup.md)",
    "Confidential": "[Attestation](attestation.md) and [confidential nodes](../how-to/confidential-nodes.md)",
    "Credential": "[Connect an application](../how-to/connect.md)",
    "External": "[the guide to an external Redis](../how-to/external-redis.md)",
    "HoldSpec": "[Holds](../explanation/ownership.md#holds)",
    "ItemsSpec": "[Items](../explanation/ownership.md#items)",
    "KeysSpec": "[Rotate keys](../how-to/rotate-keys.md) and [Owner custody](../how-to/owner-custody.md)",
    "Limits": "[Limits](limits.md)",
    "Location": "[Connect a bucket](../how-to/buckets.md)",
    "Oidc": "[Set up single sign-on](../how-to/single-sign-on.md)",
    "OwnerSource": "[Ownership](../explanation/ownership.md) and [Values](values.md)",
}


def examples() -> dict[str, str]:
    """Return the example manifest of each kind."""
    _, text = (HERE / "examples.yaml").read_text().split("\n", 1)
    return {yaml.safe_load(example)["kind"]: example for example in text.split("---\n")}


def render() -> str:
    specs = dict[str, Schema]()
    definitions = dict[str, Schema]()
    for kind, model in KINDS.items():
        schema = model.model_json_schema()
        definitions |= schema["$defs"]
        specs[kind] = definitions[part_of(schema["properties"]["spec"])] | {"about": schema["description"]}
    parts = {name: definitions[name] for spec in specs.values() for name in _parts_in(spec, definitions)}
    text = Template((HERE / "resources_template.md").read_text()).substitute(
        overview=table(("Kind", "Short name", "What it declares"), map(_overview, specs, specs.values())),
        kinds="\n\n".join(map(_kind, specs, specs.values())),
        status=table(STATUS_HEADER, status_rows(status.COMMON)),
        parts="\n\n".join(_parts(parts, specs | parts)),
    )
    return page("Resources", text.rstrip())


def _overview(kind: str, spec: Schema) -> Row:
    return link(kind), f"`{SHORT_NAMES[kind]}`", spec["about"].splitlines()[0]


def _kind(kind: str, spec: Schema) -> str:
    own_status = status.OWN.get(kinds.BY_NAME[kind], status.ENTITY)
    return _paragraphs(
        f"## {kind}",
        " ".join(spec["about"].split()) + _more(kind),
        f"```yaml\n{examples()[kind]}```",
        table(SPEC_HEADER, spec_rows(spec)),
        "Its status has [the common fields](#status)" + (", and these:" if own_status else "."),
        table(STATUS_HEADER, status_rows(own_status)) if own_status else "",
    )


def _parts_in(schema: Schema, definitions: dict[str, Schema]) -> Iterator[str]:
    """Yield the name of each model below this one, in the order in which a reader meets them."""
    for field in schema["properties"].values():
        if name := part_of(field):
            yield name
            yield from _parts_in(definitions[name], definitions)


def _parts(parts: dict[str, Schema], everything: dict[str, Schema]) -> Iterator[str]:
    shown = dict[str, list[Row]]()
    for name, schema in parts.items():
        rows = spec_rows(schema)
        other, shared = _most_alike(rows, shown)
        shown[name] = [row for row in rows if row not in shared]
        names = ", ".join(row[0] for row in shared)
        yield _paragraphs(
            f"### {name}",
            f"Used for {_uses(name, everything)}.{_more(name)}",
            f"These fields are the same as in {link(other)}: {names}." if shared else "",
            table(SPEC_HEADER, shown[name]) if shown[name] else "",
        )


def _most_alike(rows: list[Row], shown: dict[str, list[Row]]) -> tuple[str, list[Row]]:
    """Return the earlier part that shows the most of these rows, and those rows, if there are enough."""
    in_common = ((name, [row for row in rows if row in theirs]) for name, theirs in shown.items())
    enough = (pair for pair in in_common if len(pair[1]) >= LEAST_SHARED)
    return max(enough, key=lambda pair: len(pair[1]), default=("", []))


def _uses(part: str, everything: dict[str, Schema]) -> str:
    users_by_field = dict[str, list[str]]()
    for user, schema in everything.items():
        for name, field in schema["properties"].items():
            if part_of(field) == part:
                users_by_field.setdefault(name, []).append(link(user))
    return ", and ".join(f"`{name}` in {', '.join(users)}" for name, users in users_by_field.items())


def _more(name: str) -> str:
    return f" See {MORE[name]}." if name in MORE else ""


def _paragraphs(*paragraphs: str) -> str:
    return "\n\n".join(filter(None, paragraphs))
