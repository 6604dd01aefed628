"""One client pipelines scripts that never end."""

import socket
import urllib.request

import hiredis
import pytest

from tests.support.servers import Up


@pytest.mark.slow
def test_others_wait_for_at_most_one(tmp_path, redis_server):
    with Up(tmp_path, redis_server.url) as up:
        with socket.create_connection(("127.0.0.1", up.port), 60) as link:
            link.sendall(hiredis.pack_command(("AUTH", "shop-api", up.token("shop-api"))))
            assert link.recv(100) == b"+OK\r\n"
            link.sendall(hiredis.pack_command(("EVAL", "while true do end", 0)) * 12)

            # Together these take many turns of the loop: to connect, to sign in, and to reach the engine.
            assert up.client("shop-api").incr("alice:count") == 1
            with urllib.request.urlopen(f"{up.http}/healthz", timeout=60) as health:
                assert health.status == 200
            assert link.recv(1 << 16).count(b"script ran for more than") == 1
            assert b"script ran for more than" in link.recv(1 << 16)  # and the pipeline goes on
        up.kill()
