"""The Redis protocol: connections, parsing, MULTI, blocking, and the commands that are about the server.

A request passes through `connection`, `parser`, `dispatch`, `encoding` and `outbox`, in that order, and
`batch` gives the connections their turns. `answers` lists the commands that are answered here, and not by a
handler under the monitor.

It knows the monitor's interfaces and nothing behind them, and of a cluster what routes a request.
"""
