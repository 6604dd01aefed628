"""All of the monitor that the protocols may use: its interfaces, and the types that those take and give."""

from __future__ import annotations

from dataclasses import dataclass

from gdpruler.monitor.auth.claims import Claims, lacking_claims, with_userinfo
from gdpruler.monitor.auth.sessions import Session, SessionSettings
from gdpruler.monitor.auth.signin import SignIn
from gdpruler.monitor.callers import Caller
from gdpruler.monitor.execution.allowance import TransactionTooLarge
from gdpruler.monitor.execution.requests import SINGLE
from gdpruler.monitor.interfaces.admin import AdminInterface
from gdpruler.monitor.interfaces.audit import AuditInterface
from gdpruler.monitor.interfaces.commands import CommandInterface
from gdpruler.monitor.interfaces.durability import LogDurability
from gdpruler.monitor.interfaces.status import StatusInterface
from gdpruler.monitor.interfaces.subscriptions import SubscriptionInterface
from gdpruler.monitor.maintenance.housekeeping import repeat
from gdpruler.monitor.messaging.caches import Tracker
from gdpruler.monitor.messaging.subscriptions import Listener, Scope
from gdpruler.monitor.messaging.watchers import BlockedClient, Wakeup, Watch
from gdpruler.monitor.notices.mailboxes import Mailboxes
from gdpruler.monitor.reporting.blind_spots import logging_off
from gdpruler.monitor.reporting.impact import FIGURES
from gdpruler.monitor.reporting.overviews import HIDDEN_KEY
from gdpruler.monitor.reporting.status import warnings_in
from gdpruler.monitor.rights.consent import parse_change
from gdpruler.monitor.rights.desk import Desk
from gdpruler.monitor.rights.requests import Rights
from gdpruler.monitor.rights.search import PersonSearch
from gdpruler.storage.acknowledgements import Acknowledgements
from gdpruler.storage.verdict import CommitVerdict

__all__ = [
    "FIGURES",
    "HIDDEN_KEY",
    "SINGLE",
    "Acknowledgements",
    "AdminInterface",
    "AuditInterface",
    "BlockedClient",
    "Caller",
    "Claims",
    "CommandInterface",
    "CommitVerdict",
    "Desk",
    "Listener",
    "LogDurability",
    "Monitor",
    "PersonSearch",
    "Rights",
    "Scope",
    "Session",
    "SessionSettings",
    "SignIn",
    "StatusInterface",
    "SubscriptionInterface",
    "Tracker",
    "TransactionTooLarge",
    "Wakeup",
    "Watch",
    "lacking_claims",
    "logging_off",
    "parse_change",
    "repeat",
    "warnings_in",
    "with_userinfo",
]


@dataclass(frozen=True, kw_only=True)
class Monitor:
    """The interfaces. A protocol's server takes those that it needs when it starts."""

    sign_in: SignIn
    commands: CommandInterface
    subscriptions: SubscriptionInterface
    # Consent, aliases, export and erasure, and the previews and receipts that go with them.
    rights: Rights
    desk: Desk
    mailboxes: Mailboxes
    audit: AuditInterface
    status: StatusInterface
    admin: AdminInterface
    # What a reply waits for before it may leave: the engine, and the audit log.
    acknowledgements: Acknowledgements
    log_durability: LogDurability
