"""What Art. 30 asks a controller to state. Reports and exports repeat it, and nothing enforces it."""

from pydantic import Field

from gdpruler.resources.fields import Model, Text


class Contacts(Model):
    controller: Text | None = Field(
        default=None, description="The name and address of the organisation that is responsible for the data."
    )
    representative: Text | None = Field(
        default=None,
        description="The name and address of that organisation's representative in the EU (Art. 27).",
    )
    data_protection_officer: Text | None = Field(
        default=None, description="How to reach the organisation's data protection officer."
    )


class Transfer(Model):
    country: Text = Field(
        description="The third country or the international organisation that the data goes to."
    )
    recipient: Text | None = Field(default=None, description="Who receives the data there.")
    safeguards: Text | None = Field(
        default=None,
        description="What makes the transfer lawful, such as an adequacy decision or standard contractual "
        "clauses.",
    )
