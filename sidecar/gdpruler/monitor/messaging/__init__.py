"""Tells clients of others' writes: WATCH and blocking commands. It uses nothing else of the monitor."""
