"""HTML for the console, and for exports and reports that stand alone. Every value is escaped."""

from collections.abc import Mapping
from typing import Any

from gdpruler.http.pages.environment import CONTENT_POLICY, render, sentence
from gdpruler.http.pages.export import ExportHtml

__all__ = ["CONTENT_POLICY", "ExportHtml", "render", "render_document", "sentence"]


def render_document(kind: str, document: Mapping[str, Any]) -> str:
    """`kind` is export, processing or breach. The page needs no other file."""
    if kind == "export":
        return "".join(ExportHtml().add({"items": [], **document}))
    return render(kind, document=document, store=document["store"])
