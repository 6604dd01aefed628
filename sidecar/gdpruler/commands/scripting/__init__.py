"""Lua scripts. They run in a child process that holds no keys and can be stopped at any instruction."""
