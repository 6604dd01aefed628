"""The `gdpruler` command."""
