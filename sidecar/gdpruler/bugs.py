"""Reports a fault of ours without its message, which may quote a key or a value."""

import logging
import traceback

from gdpruler.errors import CommandError

logger = logging.getLogger(__name__)


def log_bug(error: BaseException) -> CommandError:
    logger.error(
        "internal error: %s\n%s", type(error).__name__, "".join(traceback.format_tb(error.__traceback__))
    )
    return CommandError("internal error; the enforcer's process log has the place")
