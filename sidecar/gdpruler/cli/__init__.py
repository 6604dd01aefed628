"""The `gdpruler` command.

`main` finds the subcommand and loads only its module. A module reads options, calls the package that does the
work, and prints through `output`. It may use every other package, and none uses it. The kubectl plugin
shares `application`, so that its help looks the same.
"""
