"""A store's Kubernetes objects, as functions of its spec.

`children` applies them, and `observed` reads its pods and claims back from the cache. It may use `kube`.
"""
