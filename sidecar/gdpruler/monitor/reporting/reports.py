"""The record of processing (Art. 30), from the live policy, and the breach report (Art. 33), from the log."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from typing import Any

from gdpruler.attestation.expectations import Expectations, protection_of
from gdpruler.errors import CommandError
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.recorder import Recorder
from gdpruler.monitor.reporting.breach import BreachReports
from gdpruler.monitor.reporting.status import StatusSource
from gdpruler.policy.times import format_time
from gdpruler.resources.bundle import Bundle
from gdpruler.resources.declarations import Contacts
from gdpruler.resources.durations import parse_duration
from gdpruler.resources.models import DataPolicy

REPORT_FORMAT = 1
_USAGE = "expected GDPR.REPORT PROCESSING, or GDPR.REPORT BREACH entity [SINCE time] [UNTIL time] [IDS id...]"


def _limit(retention: str | None) -> str | None:
    """Return a retention as the manifest spells it, or None if it sets no limit."""
    return retention if parse_duration(retention or "0") else None


def _activity(policy: DataPolicy, records: int) -> dict[str, Any]:
    """Describe a DataPolicy as a processing activity."""
    spec = policy.spec
    hold = None
    if spec.hold:
        hold = {"purposes": list(spec.hold.purposes), "reason": spec.hold.reason}
    return {
        "name": policy.metadata.name,
        "keys": list(spec.keys),
        "ownerFrom": spec.owner.from_,
        "ownerFormat": spec.owner.format,
        "coOwners": [source.on_erasure for source in spec.co_owners],
        "items": _items(policy),
        "hold": hold,
        "purposes": list(spec.purposes),
        "consentRequired": list(spec.consent_required),
        "legalBasis": spec.legal_basis,
        "origin": spec.origin,
        "recipients": list(spec.share),
        "writers": list(spec.writers),
        "retention": _limit(spec.retention),
        "maxAge": _limit(spec.max_age),
        "alwaysEncrypted": bool(spec.encryption),
        "alwaysMonitored": bool(spec.monitor),
        "mode": spec.mode,
        "rules": list(spec.rules),
        "records": records,
        **_declared(policy),
    }


def _items(policy: DataPolicy) -> dict[str, Any] | None:
    items = policy.spec.items
    if items is None:
        return None
    return {
        "ownerFrom": items.owner.from_ if items.owner else None,
        "ownerFormat": items.owner.format if items.owner else None,
        "retention": _limit(items.retention),
        **({"joint": True} if items.joint else {}),
    }


def _declared(policy: DataPolicy) -> dict[str, Any]:
    """Return what a DataPolicy states only for reports. None of it is enforced."""
    return policy.spec.model_dump(mode="json", include={"data_subjects", "data_categories", "transfers"})


def _contacts(bundle: Bundle) -> dict[str, Any]:
    return (bundle.store.spec.contacts or Contacts()).model_dump()


def declared_for(bundle: Bundle, policies: Collection[str | None]) -> dict[str, Any]:
    """Return what Art. 15 gives a person beside their data, for the DataPolicies that the data is under."""
    categories: set[str] = set()
    transfers: list[dict[str, Any]] = []
    for policy in bundle.policies:
        if policy.metadata.name not in policies:
            continue
        declared = _declared(policy)
        categories.update(declared["dataCategories"])
        for transfer in declared["transfers"]:
            if transfer not in transfers:
                transfers.append(transfer)
    return {"contacts": _contacts(bundle), "dataCategories": sorted(categories), "transfers": transfers}


def _entities(bundle: Bundle) -> dict[str, Any]:
    controllers = [
        {
            "name": controller.metadata.name,
            "purposes": list(controller.spec.purposes),
            "actForOwners": controller.spec.act_for_owners,
            "contact": controller.spec.contact,
        }
        for controller in bundle.controllers
    ]
    processors = [
        {
            "name": processor.metadata.name,
            "purposes": list(processor.spec.purposes),
            "contact": processor.spec.contact,
        }
        for processor in bundle.processors
    ]
    return {
        "controllers": controllers,
        "processors": processors,
        "regulators": [regulator.metadata.name for regulator in bundle.regulators],
        "officers": [officer.metadata.name for officer in bundle.officers],
    }


class Reports:
    def __init__(
        self,
        configuration: Configuration,
        authorizer: Authorizer,
        recorder: Recorder,
        breaches: BreachReports,
        status: StatusSource,
    ) -> None:
        self._is_attested: Callable[[], bool] = lambda: False
        self._configuration = configuration
        self._authorizer = authorizer
        self._recorder = recorder
        self._breaches = breaches
        self._status = status

    def use_attestation(self, is_attested: Callable[[], bool]) -> None:
        """Say how to find out whether the enforcer has been attested. Until then, it counts as not."""
        self._is_attested = is_attested

    def protection(self) -> dict[str, Any]:
        """Return the protection in force, which under `gdpruler up` is less than the manifest asks for."""
        spec = self._configuration.spec
        protection: dict[str, Any] = {
            "level": "none",
            "tee": None,
            "keyCustody": "File",
            "encryption": "AES-256-GCM",
            "logDurability": spec.audit.durability,
            "logRetention": _limit(spec.audit.retention),
        }
        if self._is_attested():
            expectations = Expectations.of(spec.confidential, None)
            protection["level"] = protection_of(spec.confidential.tee, expectations)
            protection["tee"] = spec.confidential.tee
            protection["keyCustody"] = spec.keys.custody
        return protection

    def contacts(self) -> dict[str, Any]:
        return _contacts(self._configuration.bundle)

    async def run(self, session: Session, arguments: Sequence[bytes]) -> dict[str, Any]:
        """Answer GDPR.REPORT, given the arguments after its name."""
        kind, *rest = (argument.decode(errors="replace") for argument in arguments)
        if kind.upper() == "PROCESSING" and not rest:
            return await self.processing(session)
        if kind.upper() != "BREACH" or not rest:
            raise CommandError(_USAGE)
        entity, *pairs = rest
        # IDS stands where an option's name would, and takes all that follows it.
        ids_at = next((at for at in range(0, len(pairs), 2) if pairs[at].upper() == "IDS"), len(pairs))
        ids = arguments[ids_at + 3 :]
        del pairs[ids_at:]
        options = {name.upper(): value for name, value in zip(pairs[::2], pairs[1::2], strict=False)}
        if len(pairs) != 2 * len(options) or options.keys() - {"SINCE", "UNTIL"}:
            raise CommandError(_USAGE)
        return await self.breach(session, entity, options.get("SINCE"), options.get("UNTIL"), ids)

    async def processing(self, session: Session) -> dict[str, Any]:
        """Return the record of processing."""
        bundle = self._configuration.bundle
        self._authorizer.permit_overseer(session.caller, "report")
        self._recorder.require_writable()
        counts = await self._status.counts()
        by_policy: Counter[str | None] = Counter(counts["byPolicy"])

        report = self._heading("processing")
        report["profile"] = bundle.store.spec.profile
        report |= _entities(bundle)
        report["contacts"] = _contacts(bundle)
        report["activities"] = [_activity(each, by_policy[each.metadata.name]) for each in bundle.policies]
        report["owners"] = counts["owners"]
        if counts.get("ownersEstimated"):
            report["ownersEstimated"] = True
        report["records"] = counts["records"]
        report["unattributed"] = counts["unattributed"]
        report["withoutPolicy"] = by_policy[None]
        report["security"] = self.protection()

        self._recorder.note(session.caller, "report", details={"report": "processing"})
        await self._recorder.logged()
        return report

    async def breach(
        self, session: Session, entity: str, since: str | None, until: str | None, ids: Sequence[bytes]
    ) -> dict[str, Any]:
        report = await self._breaches.make(session, entity, since, until, ids)
        return self._heading("breach") | report

    def _heading(self, report: str) -> dict[str, Any]:
        return {
            "format": REPORT_FORMAT,
            "report": report,
            "store": self._configuration.bundle.store.metadata.name,
            "time": format_time(self._recorder.clock.now()),
            "policyDigest": self._configuration.directory.digest,
        }
