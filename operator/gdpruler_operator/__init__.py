"""The Kubernetes operator. `main` wires the parts, and runs one `reconciler` for each store."""
