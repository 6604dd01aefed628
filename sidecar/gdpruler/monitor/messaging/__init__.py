"""Tells clients of other clients' writes: WATCH and blocking commands. It uses nothing else of the monitor."""
