"""The record of processing (Art. 30), from the live policy, and the breach report (Art. 33), from the log."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from typing import Any

from gdpruler.attestation.expectations import Expectations, protection_of
from gdpruler.audit.entries import Search
from gdpruler.errors import CommandError, IntegrityError
from gdpruler.monitor.auth.sessions import Session
from gdpruler.monitor.authorizer import Authorizer
from gdpruler.monitor.configuration import Configuration
from gdpruler.monitor.recorder import Recorder
from gdpruler.monitor.reporting.blind_spots import RETIRED, Period
from gdpruler.monitor.reporting.conditions import format_bound
from gdpruler.monitor.reporting.impact import Impact
from gdpruler.monitor.reporting.log_search import LogSearch
from gdpruler.monitor.reporting.status import StatusSource
from gdpruler.policy.names import check_name
from gdpruler.policy.times import format_time
from gdpruler.resources.bundle import Bundle
from gdpruler.resources.declarations import Contacts
from gdpruler.resources.durations import parse_duration
from gdpruler.resources.models import DataPolicy

REPORT_FORMAT = 1
_USAGE = "expected GDPR.REPORT PROCESSING, or GDPR.REPORT BREACH entity [SINCE time] [UNTIL time]"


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
        log: LogSearch,
        status: StatusSource,
    ) -> None:
        self._is_attested: Callable[[], bool] = lambda: False
        self._configuration = configuration
        self._authorizer = authorizer
        self._recorder = recorder
        self._log = log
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
        options = {name.upper(): value for name, value in zip(pairs[::2], pairs[1::2], strict=False)}
        if len(pairs) != 2 * len(options) or options.keys() - {"SINCE", "UNTIL"}:
            raise CommandError(_USAGE)
        return await self.breach(session, entity, options.get("SINCE"), options.get("UNTIL"))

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
        self, session: Session, entity: str, since: str | None = None, until: str | None = None
    ) -> dict[str, Any]:
        """Return what an entity did to whose data in a time window.

        The entity need not exist any more, since removing it is the first thing to do after a breach.
        """
        self._authorizer.permit_overseer(session.caller, "report")
        identity = self._configuration.directory.by_name.get(check_name(entity))
        start_us, end_us = self._log.window(since, until)
        faults: list[IntegrityError] = []
        search = Search(entity=entity, since=start_us, until=end_us, on_fault=faults.append)
        impact = Impact()
        async for page in self._log.entries(session, search, operation="report", report="breach"):
            for entry in page:
                impact.add(entry)

        caveats = []
        if identity is None:
            caveats.append(f"no entity is named {entity} now: check the spelling, unless it was removed")
        caveats += [f"the log is damaged, so requests may be missing: {fault}" for fault in faults]
        caveats += await self._blind_spots(start_us, end_us)
        caveats += impact.caveats()

        names = self._log.names(owner=identity.owner if identity else None)
        await names.look_up(impact.pseudonyms(), with_keys=False)
        return self._heading("breach") | {
            "entity": entity,
            "since": format_bound(start_us),
            "until": format_bound(end_us),
            **impact.describe(names.owner),
            "caveats": caveats,
        }

    def _heading(self, report: str) -> dict[str, Any]:
        return {
            "format": REPORT_FORMAT,
            "report": report,
            "store": self._configuration.bundle.store.metadata.name,
            "time": format_time(self._recorder.clock.now()),
            "policyDigest": self._configuration.directory.digest,
        }

    async def _blind_spots(self, since_us: int | None, until_us: int | None) -> list[str]:
        """Return why an intact log may still lack some requests of that window."""
        spots = []
        policies = self._configuration.bundle.policies
        optional = ", ".join(policy.metadata.name for policy in policies if not policy.spec.monitor)
        if optional:
            spots.append(f"owners can turn logging off under {optional}; such requests are not counted")
        for period in await self._log.losses.periods():
            if period.reason == RETIRED:
                retention = self._configuration.spec.audit.retention
                spots.append(f"entries older than the log's retention, {retention}, are gone")
            elif _overlaps(period, since_us, until_us):
                gap = period.describe()
                spots.append(f"the log has a gap between {gap['from']} and {gap['until']}")
        return spots


def _overlaps(gap: Period, since_us: int | None, until_us: int | None) -> bool:
    if gap.since is None or gap.until is None:
        return False
    ended_before = gap.until < (since_us or 0)
    began_after = gap.since > (until_us or gap.since)
    return not ended_before and not began_after
