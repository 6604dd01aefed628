"""The resource models, and how manifests become one checked bundle."""
