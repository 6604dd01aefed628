"""The Kubernetes objects that make up a store, as pure functions of its spec."""
