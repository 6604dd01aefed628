"""The console: pages rendered by the enforcer, with no script and no outside assets."""
