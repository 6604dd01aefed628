"""Conditions in the form that `kubectl wait`, Flux (kstatus) and the Argo CD health check read."""

import datetime
from typing import Literal, NamedTuple

from gdpruler_operator.kube.kinds import Body

PHASES = ("Ready", "Reconciling", "Stalled")
LONGEST_MESSAGE = 2000


class Readiness(NamedTuple):
    phase: Literal["Ready", "Reconciling", "Stalled"]
    reason: str
    message: str


class Condition(NamedTuple):
    type: str
    holds: bool
    reason: str
    message: str


def timestamp() -> str:
    return datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def seconds_since(text: str) -> float:
    return (datetime.datetime.now(datetime.UTC) - datetime.datetime.fromisoformat(text)).total_seconds()


def condition_of(body: Body, name: str) -> Body:
    conditions = body.get("status", {}).get("conditions", [])
    return next((condition for condition in conditions if condition["type"] == name), {})


def readiness_of(body: Body) -> Readiness | None:
    """What its status says, if that is about its present generation."""
    if body.get("status", {}).get("observedGeneration") != body["metadata"]["generation"]:
        return None
    for condition in body["status"].get("conditions", []):
        if condition["type"] in PHASES and condition["status"] == "True":
            return Readiness(condition["type"], condition.get("reason", ""), condition.get("message", ""))
    return None


def conditions(body: Body, readiness: Readiness, *others: Condition) -> list[Body]:
    phase, reason, message = readiness
    wanted = [Condition("Ready", phase == "Ready", reason, message)]
    wanted += [Condition(p, p == phase, reason, message if p == phase else "") for p in PHASES[1:]]
    result = []
    for condition in (*wanted, *others):
        old, status = condition_of(body, condition.type), str(condition.holds)
        result.append(
            {
                "type": condition.type,
                "status": status,
                "reason": condition.reason,
                "message": condition.message[:LONGEST_MESSAGE],
                "observedGeneration": body["metadata"]["generation"],
                "lastTransitionTime": (old.get("status") == status and old.get("lastTransitionTime"))
                or timestamp(),
            }
        )
    return result
