"""Redis's data types as decoded values that are changed in place, undoably, and their stored form.

It does no I/O and knows no key of a cipher and no policy. A part that is not at hand raises `NotLoaded`.
"""
