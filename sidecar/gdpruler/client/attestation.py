"""Attests an enforcer, then lets a connection pool trust only the CA that its evidence vouched for."""

import socket
import ssl
from typing import Any

import redis
import redis.asyncio

from gdpruler.attestation.remote import Attested, Trust, attest
from gdpruler.errors import CommandError


def attest_pool(pool: Any, trust: Trust) -> Attested:
    options = pool.connection_kwargs
    if pool.connection_class not in (redis.SSLConnection, redis.asyncio.SSLConnection):
        raise CommandError("attestation needs a rediss:// URL: evidence is bound to a TLS key")
    attested = attest(options.get("host", "localhost"), trust)
    # redis-py would add the system's roots, and any public CA could then stand in for the enforcer.
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations(cadata=attested.statement.ca)
    if options.get("ssl_certfile"):
        context.load_cert_chain(options["ssl_certfile"], options.get("ssl_keyfile"))

    class Blocking(redis.SSLConnection):
        def _wrap_socket_with_ssl(self, sock: socket.socket) -> ssl.SSLSocket:
            return context.wrap_socket(sock, server_hostname=self.host)

    class Asynchronous(redis.asyncio.SSLConnection):
        def _connection_arguments(self) -> dict[str, Any]:
            return {**super()._connection_arguments(), "ssl": context}

    pool.connection_class = Blocking if pool.connection_class is redis.SSLConnection else Asynchronous
    return attested
