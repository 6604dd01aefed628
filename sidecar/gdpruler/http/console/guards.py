"""What stands between a form and its action: doubt about the id, and errors in words that fit a page."""

import re

from aiohttp import web

from gdpruler.errors import CommandError
from gdpruler.http.console.signin import Viewer
from gdpruler.http.requests import Parameters
from gdpruler.policy.explaining import as_text

# The parts of error messages that are written for those who send commands.
_COMMANDS_WORDS = re.compile(r"^[A-Z]+: |; end the request with EXACT.*|; GDPR\.UNALIAS.*")


def in_plain_words(error: CommandError) -> str:
    return _COMMANDS_WORDS.sub("", str(error))


async def doubt_page(viewer: Viewer, owner: bytes, form: Parameters) -> web.Response | None:
    """Return a page that asks first, if the id is unknown and like a known one. It can post again."""
    if form.flag("exact") or viewer.session.owner is not None:
        return None
    similar = await viewer.desk.likely_meant(viewer.session, owner)
    if not similar:
        return None
    return viewer.page(
        "doubt",
        400,
        owner=as_text(owner),
        similar=similar,
        action=viewer.request.raw_path,
        fields=form.pairs(),
    )
