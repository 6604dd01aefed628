"""Puts an enforcer together, and runs one from local files."""
