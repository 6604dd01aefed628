"""The checks that need more than one field or resource. Files and the operator share them."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence

from gdpruler.errors import GdprulerError
from gdpruler.resources.credentials import public_key_der
from gdpruler.resources.durations import parse_duration
from gdpruler.resources.faults import Fault, suggestion
from gdpruler.resources.models import DataOwner, DataPolicy, DataProcessor, Entity, Member
from gdpruler.resources.patterns import KeyPattern, overlap

CheckRule = Callable[[str], object]


def validate(
    members: Sequence[Member], *, check_rule: CheckRule, other_processors: Collection[str] = ()
) -> list[Fault]:
    """The faults among one store's resources.

    Of two that conflict the later is blamed, so pass those already in force first. `other_processors`
    names DataProcessors that exist but are not in `members`, such as invalid ones.
    """
    processors = {member.metadata.name for member in members if isinstance(member, DataProcessor)}
    processors.update(other_processors)
    policies = [member for member in members if isinstance(member, DataPolicy)]
    faults = [*_shared_identities([m for m in members if isinstance(m, Entity)]), *_ties(policies)]
    for member in members:
        if isinstance(member, DataPolicy | DataOwner):
            faults += _unknown_processors(member, processors)
        if isinstance(member, DataPolicy):
            faults += _policy_faults(member, check_rule)
    return faults


def _fault(member: Member, message: str, *path: str | int) -> Fault:
    return Fault(member.kind, member.metadata.name, path, message)


def _unknown_processors(member: DataPolicy | DataOwner, known: set[str]) -> Iterator[Fault]:
    for field in ("share", "writers"):
        for at, name in enumerate(getattr(member.spec, field, None) or ()):
            if name not in known:
                message = f"there is no DataProcessor {name}{suggestion(name, sorted(known))}"
                yield _fault(member, message, "spec", field, at)


def _related(a: str, b: str) -> bool:
    return f"{a}.".startswith(f"{b}.") or f"{b}.".startswith(f"{a}.")


def _policy_faults(policy: DataPolicy, check_rule: CheckRule) -> Iterator[Fault]:
    spec = policy.spec
    from_key = spec.owner.from_ == "key"
    for at, text in enumerate(spec.keys):
        if KeyPattern(text).has_owner != from_key:
            message = "from: key needs {owner} in each pattern" if from_key else "{owner} needs from: key"
            yield _fault(policy, message, "spec", "keys", at)
    for at, purpose in enumerate(spec.consent_required):
        # A misspelling here would leave the real purpose allowed without consent.
        if not any(_related(purpose, listed) for listed in spec.purposes):
            message = f"{purpose} is not among this policy's purposes{suggestion(purpose, spec.purposes)}"
            yield _fault(policy, message, "spec", "consentRequired", at)
    if parse_duration(spec.consent_lifetime or "0") and not spec.consent_required:
        message = "consentLifetime limits only the purposes in consentRequired, and there are none"
        yield _fault(policy, message, "spec", "consentLifetime")
    if spec.hold and not parse_duration(spec.retention or "0"):
        yield _fault(policy, "a hold needs a retention, which ends it", "spec", "hold")
    if spec.hold and parse_duration(spec.max_age or "0"):
        yield _fault(policy, "maxAge cannot stand beside a hold, which keeps the data", "spec", "maxAge")
    if spec.items and spec.items.joint and spec.owner.from_ == "none":
        yield _fault(policy, "joint needs a key that has an owner, and from: none has none", "spec", "items")
    if spec.hold and spec.evictable:
        yield _fault(policy, "what must be kept cannot be evictable", "spec", "evictable")
    for at, purpose in enumerate(spec.hold.purposes if spec.hold else ()):
        if not any(f"{purpose}.".startswith(f"{listed}.") for listed in spec.purposes):
            message = f"{purpose} is not among this policy's purposes{suggestion(purpose, spec.purposes)}"
            yield _fault(policy, message, "spec", "hold", "purposes", at)
        elif any(_related(purpose, listed) for listed in spec.consent_required):
            message = f"{purpose} needs consent, so it cannot be what the data must be kept for"
            yield _fault(policy, message, "spec", "hold", "purposes", at)
    for at, rule in enumerate(spec.rules):
        try:
            check_rule(rule)
        except GdprulerError as error:
            yield _fault(policy, str(error), "spec", "rules", at)


def _ties(policies: Sequence[DataPolicy]) -> Iterator[Fault]:
    by_length: dict[int, list[tuple[DataPolicy, KeyPattern]]] = defaultdict(list)
    for policy in policies:
        for at, text in enumerate(policy.spec.keys):
            pattern = KeyPattern(text, policy.spec.owner.format)
            for rival, other in by_length[pattern.literals]:
                # Within one policy a tie matters only if it could name two different owners.
                harmless = rival is policy and (not pattern.has_owner or _same_owner(pattern, other))
                if not harmless and overlap(pattern, other):
                    message = (
                        f"{pattern.text!r} ties with {other.text!r} of DataPolicy {rival.metadata.name}: "
                        "one key can match both, and they have equally many literal characters"
                    )
                    yield _fault(policy, message, "spec", "keys", at)
                    break
            by_length[pattern.literals].append((policy, pattern))


def _same_owner(a: KeyPattern, b: KeyPattern) -> bool:
    start = a.prefix.decode(errors="replace") + "{owner}"
    end = len(start) + 1
    return a.text == b.text or (a.text.startswith(start) and a.text[:end] == b.text[:end])


def _shared_identities(entities: Sequence[Entity]) -> Iterator[Fault]:
    holders: dict[tuple[str, str | bytes], Entity] = {}
    for entity in entities:
        claims: list[tuple[str, str | bytes, tuple[str, str]]] = [
            ("login name", entity.metadata.name, ("metadata", "name"))
        ]
        credential = entity.spec.credential
        if credential:
            claims += [("token", digest, ("spec", "credential")) for digest in credential.token_hashes]
        if credential and credential.public_key:
            claims.append(("public key", public_key_der(credential.public_key), ("spec", "credential")))
        if credential and credential.service_account:
            claims.append(("serviceAccount", credential.service_account.subject, ("spec", "credential")))
        if isinstance(entity, DataOwner):
            claims.append(("owner id", entity.id, ("spec", "id")))
            claims += [("owner id", alias, ("spec", "aliases")) for alias in entity.spec.aliases]
        for what, value, path in claims:
            holder = holders.setdefault((what, value), entity)
            if holder is not entity:
                yield _fault(entity, f"{holder.kind} {holder.metadata.name} has the same {what}", *path)
