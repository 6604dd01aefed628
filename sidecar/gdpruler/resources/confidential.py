"""What an enforcer must prove before it gets a store's keys."""

from typing import Literal

from pydantic import Field

from gdpruler.resources.fields import Model

Tee = Literal["sev-snp", "azure-snp", "tdx", "simulated"]


class Confidential(Model):
    tee: Tee | None = Field(None, description="The kind of evidence. Required on a cluster.")
