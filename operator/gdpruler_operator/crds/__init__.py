"""Generates the CRDs from the resource models: `python -m gdpruler_operator.crds FOLDER...`."""
