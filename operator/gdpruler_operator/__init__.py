"""The Kubernetes operator: pods, key broker and log witness."""
