"""Commands on collections whose items have owners and ages of their own.

`gate` decides on one item. `views`, `named_views` and `streams` implement the interfaces of the data types
with the gate in the way, and handlers get those. `collections` opens them, and is for what replaces, copies
or deletes a whole collection. `lifetimes` makes a hash one of them when a field first gets a lifetime.
The folder may use `transaction` and the authorizer.
"""
