"""Linking two ids as one person, after a look at who the other is, and parting them again."""

from urllib.parse import urlencode

from aiohttp import web

from gdpruler.errors import CommandError
from gdpruler.http.console.guards import doubt_page, in_plain_words
from gdpruler.http.console.people import about, owner_in, person_page
from gdpruler.http.console.signin import Viewer, redirect, signed_in
from gdpruler.http.requests import parameters
from gdpruler.policy.explaining import as_text
from gdpruler.policy.names import check_owner

routes = web.RouteTableDef()


@routes.get("/console/aliases", allow_head=False)
@signed_in
async def confirm_link(viewer: Viewer) -> web.Response:
    """Show both ids with their data and their refusals. It changes nothing."""
    given = parameters(viewer.request, "id", "target", "link")
    owner = owner_in(viewer, given)
    typed = given.raw("link") or b""
    try:
        if check_owner(typed) == owner:
            raise CommandError("that is this person's own id")
    except CommandError as error:
        return await _back_to_form(viewer, owner, typed, error)
    viewer.rights.permit_linking(viewer.session, owner)
    people = [
        {
            "id": as_text(each),
            "preview": await viewer.desk.erasure_preview(viewer.session, each),
            "consent": await viewer.rights.consent(viewer.session, each),
        }
        for each in (owner, typed)
    ]
    return viewer.page("link", people=people, other=urlencode({"link": typed}), **about(owner))


@routes.post("/console/aliases")
@signed_in
async def change_aliases(viewer: Viewer) -> web.Response:
    form = await viewer.form("link", "part", "exact")
    given = parameters(viewer.request, "id", "link")
    owner = owner_in(viewer, given)
    other = given.raw("link") or form.raw("link") or b""
    parted = form.raw("part")
    try:
        if parted:
            await viewer.rights.unalias(viewer.session, owner, [parted])
        else:
            viewer.rights.permit_linking(viewer.session, owner)
            for each in (owner, check_owner(other)):
                if doubt := await doubt_page(viewer, each, form):
                    return doubt
            await viewer.rights.alias(viewer.session, owner, [other], exact=True)
    except CommandError as error:
        return await _back_to_form(viewer, owner, other, error)
    return redirect(f"/console/owner?{urlencode({'id': owner})}")


async def _back_to_form(viewer: Viewer, owner: bytes, typed: bytes, error: CommandError) -> web.Response:
    refused = {"form": "link", "typed": as_text(typed), "message": in_plain_words(error)}
    return await person_page(viewer, owner, refused=refused)
