"""A bucket or a folder, as the command line names one."""

from pathlib import Path
from typing import Annotated
from urllib.parse import parse_qsl, urlsplit

import typer
from pydantic import ValidationError

from gdpruler.buckets import Bucket, open_bucket
from gdpruler.errors import CommandError
from gdpruler.resources.locations import Location

HELP = (
    "Give a folder, s3://BUCKET/PREFIX, https://SERVER/BUCKET/PREFIX, gs://BUCKET/PREFIX or "
    "az://ACCOUNT/CONTAINER/PREFIX. Settings follow the URL, as in `?region=eu-west-1`. "
    "A bucket's credentials come from the AWS_*, GOOGLE_* or AZURE_* variables."
)
ArchiveOption = Annotated[
    str | None, typer.Option(metavar="PLACE", help=f"Where the log's archived segments are. {HELP}")
]

_AZURE_DOMAIN = ".blob.core.windows.net"
_SETTINGS = ("endpoint", "region", "addressing", "caBundle")


def bucket_at(text: str) -> Bucket:
    return open_bucket(location_at(text), {})


def location_at(text: str) -> Location:
    """Read a path or a URL. No error quotes the text, whose query could be a shared access signature."""
    if "://" not in text:
        return Location(path=str(Path(text).resolve()))
    try:
        kind, fields = _kind_and_fields(text)
        return Location.model_validate({kind: fields | _settings(urlsplit(text).query)})
    except ValidationError as error:
        fault = error.errors()[0]
        cause = fault["msg"].removeprefix("Value error, ")
        raise CommandError(f"that is no bucket ({fault['loc'][-1]}: {cause}). {HELP}") from None
    except ValueError:
        raise CommandError(f"that is no bucket. {HELP}") from None


def _kind_and_fields(url: str) -> tuple[str, dict[str, str]]:
    scheme, host, path, _, _ = urlsplit(url)
    if scheme in ("s3", "gs"):
        return "s3" if scheme == "s3" else "gcs", {"bucket": host, "prefix": path}
    bucket, _, prefix = path.lstrip("/").partition("/")
    if scheme == "az" or host.endswith(_AZURE_DOMAIN):
        return "azure", {"account": host.removesuffix(_AZURE_DOMAIN), "container": bucket, "prefix": prefix}
    return "s3", {"endpoint": f"{scheme}://{host}", "bucket": bucket, "prefix": prefix}


def _settings(query: str) -> dict[str, str]:
    settings = dict(parse_qsl(query, keep_blank_values=True))
    if not settings.keys() <= set(_SETTINGS):
        raise CommandError(f"after its ?, a bucket's URL takes only {', '.join(_SETTINGS)}")
    if "caBundle" in settings:
        try:
            settings["caBundle"] = Path(settings["caBundle"]).read_text(errors="replace")
        except OSError as error:
            raise CommandError(f"the file that caBundle names cannot be read: {error.strerror}") from None
    return settings
