"""`gdpruler test`: expected decisions, for a policy repository's CI."""

import time
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import typer
from pydantic import Field, StrictBool, StrictStr, ValidationError, field_validator, model_validator

from gdpruler.cli.manifests import FILES, StoreOption, reporting_faults
from gdpruler.cli.output import JsonOption, print_json, printable
from gdpruler.errors import CommandError
from gdpruler.monitor.rights.consent import parse_change
from gdpruler.policy import rules
from gdpruler.policy.pins import Pins
from gdpruler.policy.simulation import Question, Simulation
from gdpruler.resources.documents import read_documents
from gdpruler.resources.faults import Fault, describe
from gdpruler.resources.fields import Model, Name, Purpose, Text
from gdpruler.resources.loading import load
from gdpruler.resources.manifests import FileFault, ManifestError, Source


class Pinned(Model):
    purposes: tuple[Purpose, ...] | None = None
    objections: tuple[Purpose, ...] | None = None
    share: tuple[Name, ...] | None = None
    origin: Text | None = None


class Case(Model):
    name: StrictStr = ""
    entity: Name
    key: StrictStr
    operation: Literal["read", "create", "write", "delete", "metadata"] = "read"
    purposes: tuple[Purpose, ...] | None = Field(default=None, min_length=1)
    owner: Text | None = None
    act_for: Text | None = None
    pins: Pinned = Pinned()
    item: StrictStr | None = None
    value: StrictStr | None = None
    consent: tuple[Text, ...] = ()
    erased: StrictBool = False
    expect: Literal["allow", "deny", "would-deny"]
    reason: StrictStr | None = None

    @field_validator("reason")
    @classmethod
    def _known(cls, reason: str | None) -> str | None:
        if reason not in (None, *rules.REASONS):
            raise ValueError(f"must be one of {', '.join(rules.REASONS)}")
        return reason

    @model_validator(mode="after")
    def _fields_agree(self) -> Self:
        if self.reason and self.expect == "allow":
            raise ValueError("a reason goes only with deny or would-deny")
        if self.value is not None and self.item is None:
            raise ValueError("a value goes only with an item")
        return self

    def question(self) -> Question:
        changes = [text.split() or [""] for text in self.consent]
        return Question(
            self.entity,
            self.key.encode(),
            self.purposes or (),
            self.owner.encode() if self.owner else None,
            self.act_for.encode() if self.act_for else None,
            Pins.from_dict(self.pins.model_dump(exclude_none=True)),
            [text.encode() for text in (self.item, self.value) if text is not None],
            [parse_change(verb, items) for verb, *items in changes],
            self.erased,
        )


def _sources(path: Path) -> list[Source]:
    documents, unreadable = read_documents(path)
    faults = [FileFault(str(path), fault.line, str(fault)) for fault in unreadable]
    sources = []
    for document in documents:
        listed = document.children["cases"] if document.children.keys() == {"cases"} else document
        if isinstance(listed.value, list):
            sources += [Source(str(path), case) for case in listed.children.values()]
        else:
            faults.append(FileFault(str(path), listed.line, "expected `cases:` and a list of cases"))
    if faults or not sources:
        raise ManifestError(faults or [FileFault(str(path), 1, "holds no cases")])
    return sources


def _try(simulation: Simulation, source: Source) -> dict[str, Any]:
    case = Case.model_validate(source.document.value, by_alias=True, by_name=False)
    decision = simulation.decide(case.question(), case.operation)
    outcome = "would-deny" if decision.reason else "allow"
    if not decision.allowed:
        outcome = "deny"
    return {
        "name": case.name or f"{case.entity} {case.operation} {case.key}",
        "file": source.file,
        "line": source.document.line,
        "passed": outcome == case.expect and case.reason in (None, decision.reason),
        "expected": f"{case.expect} ({case.reason})" if case.reason else case.expect,
        "got": f"{outcome} ({decision.reason})" if decision.reason else outcome,
        "rule": decision.rule or None,
    }


def _run(simulation: Simulation, paths: list[Path]) -> list[dict[str, Any]]:
    results = []
    faults = []
    for source in (source for path in paths for source in _sources(path)):
        try:
            results.append(_try(simulation, source))
        except ValidationError as error:
            faults += [source.fault(str(Fault("", "", at, cause)), at) for at, cause in describe(Case, error)]
        except CommandError as error:
            faults.append(source.fault(str(error)))
    if faults:
        raise ManifestError(faults)
    return results


def test(
    files: Annotated[list[Path], FILES],
    cases: Annotated[
        list[Path],
        typer.Argument(metavar="CASES", help="A YAML file of test cases."),
    ],
    store: StoreOption = None,
    as_json: JsonOption = False,
) -> None:
    """Test manifests against the decisions that you expect.

    Each case names an entity and a key, and says whether the request should be allowed. The command needs no
    running store. The exit status is 1 if a case fails.

    Examples:
        gdpruler test -f policies/shop policies/shop/tests/cases.yaml
    """
    with reporting_faults(as_json):
        bundle = load(files, check_rule=rules.check_rule, store=store).bundle
        results = _run(Simulation(bundle, time.time_ns() // 1000), cases)
    failed = sum(not result["passed"] for result in results)
    if as_json:
        print_json({"passed": len(results) - failed, "failed": failed, "cases": results})
    else:
        for result in results:
            line = (
                "ok: {name}" if result["passed"] else "{file}:{line}: {name}: expected {expected}, got {got}"
            )
            typer.echo(printable(line.format(**result)))
        typer.echo(f"{len(results) - failed} passed, {failed} failed")
    if failed:
        raise typer.Exit(1)


def register(app: typer.Typer) -> None:
    app.command()(test)
