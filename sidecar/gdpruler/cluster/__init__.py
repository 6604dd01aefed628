"""An enforcer beside one node of a Redis Cluster. docs/scaling.md says how the parts fit."""
