"""Where a handler finds the interface of the monitor that it needs, as in `request.app[RIGHTS]`."""

from aiohttp import web

from gdpruler.monitor.monitor import (
    AuditInterface,
    CommandInterface,
    Desk,
    LogDurability,
    Monitor,
    Rights,
    SignIn,
    StatusInterface,
)

SIGN_IN = web.AppKey("sign_in", SignIn)
COMMANDS = web.AppKey("commands", CommandInterface)
RIGHTS = web.AppKey("rights", Rights)
DESK = web.AppKey("desk", Desk)
AUDIT = web.AppKey("audit", AuditInterface)
STATUS = web.AppKey("status", StatusInterface)
LOG_DURABILITY = web.AppKey("log_durability", LogDurability)


def provide_interfaces(app: web.Application, monitor: Monitor) -> None:
    app[SIGN_IN] = monitor.sign_in
    app[COMMANDS] = monitor.commands
    app[RIGHTS] = monitor.rights
    app[DESK] = monitor.desk
    app[AUDIT] = monitor.audit
    app[STATUS] = monitor.status
    app[LOG_DURABILITY] = monitor.log_durability
