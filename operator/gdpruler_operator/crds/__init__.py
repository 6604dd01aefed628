"""Generates the CRDs from the resource models: `python -m gdpruler_operator.crds FOLDER...`.

It may use `kube` for the names of kinds, and nothing in the running operator uses it.
"""
