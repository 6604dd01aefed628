"""A store's Kubernetes objects as functions of its spec, and what applies them. It may use `kube`."""
