"""Redis's data types as decoded values that are changed in place, undoably, and their stored form.

Each of `hashes`, `sets`, `lists`, `sorted_sets` and `streams` has an interface, such as `Hash`, and its plain
form, such as `PlainHash`. Command handlers know only the interfaces, so the monitor can give them a view that
decides on each item instead. `tagged` is the stored form of a collection whose items have owners or ages.
All of them keep their items in a `tree`, whose `nodes` are the collection's `parts`.

The folder does no I/O, and knows no key of a cipher and no policy. A part that is not loaded raises
`NotLoaded`.
"""
