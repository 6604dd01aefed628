"""What the operator writes into each resource: conditions that tell slow from broken."""
