"""The Kubernetes operator. `main` wires the parts, and runs one `reconciler` for each store.

It may use `gdpruler`, which never uses it. Only this package imports kopf.
"""
