"""Runs in a pod, and drives stock redis-py for the tests: a JSON request a line in, an answer a line out."""

import itertools
import json
import socket
import ssl
import sys
import threading
import time
import urllib.request
from pathlib import Path

import redis
from redis.backoff import ConstantBackoff, NoBackoff
from redis.retry import Retry

connections = {}
loads = {}


def _client(target):
    options = {"port": 6380, "socket_timeout": 10, "socket_connect_timeout": 2, "decode_responses": True}
    options |= {"retry": Retry(NoBackoff(), 0), "ssl": True, **target}
    if options.pop("cluster", False):
        return redis.RedisCluster(**options | {"retry": Retry(ConstantBackoff(0.1), 5)})
    return redis.Redis(**options, single_connection_client=True)


def write(path, content):
    Path(path).write_text(content)


def command(target, arguments, keep=None):
    """A connection that is kept is never replaced, so the test knows that it is the same one."""
    try:
        client = connections.get(keep) or _client(target)
        if keep:
            connections[keep] = client
        return client.execute_command(*arguments)
    except (redis.RedisError, redis.exceptions.RedisClusterException) as error:
        return f"{type(error).__name__}: {error}"


def until(target, arguments, text, seconds):
    """Repeats a command until its answer has `text`, and returns the wall clock then."""
    deadline = time.time() + seconds
    while text not in str(answer := command(target, arguments, keep=json.dumps(target))):
        if time.time() > deadline:
            raise TimeoutError(answer)
        time.sleep(0.01)
    return time.time()


def certificate(host, ca):
    context = ssl.create_default_context(cafile=ca)
    with context.wrap_socket(socket.create_connection((host, 6380), 5), server_hostname=host) as link:
        return link.getpeercert()


def fetch(url, ca):
    with urllib.request.urlopen(url, timeout=5, context=ssl.create_default_context(cafile=ca)) as response:
        return response.read().decode()


def start_load(name, target, owner):
    stop, acknowledged = threading.Event(), []

    def run():
        client = None
        for number in itertools.count():
            if stop.wait(0.01):
                return
            try:
                client, key = client or _client(target), f"{owner}:{name}:{number}"
                client.set(key, number)
                acknowledged.append(number)
            except (redis.RedisError, redis.exceptions.RedisClusterException, OSError):
                client = None
                time.sleep(0.1)

    thread = threading.Thread(target=run, daemon=True)
    loads[name] = target, owner, stop, thread, acknowledged
    thread.start()


def fill(target, prefix, size):
    """Writes until the store says that it is full, and returns how many keys it took."""
    client, count = _client(target | {"socket_timeout": 60}), 0
    while True:
        try:
            client.mset({f"{prefix}:{number}": "x" * size for number in range(count, count + 200)})
        except redis.OutOfMemoryError:
            return count
        count += 200


def read_all(target, keys):
    pipeline = _client(target).pipeline(transaction=False)
    for key in keys:
        pipeline.get(key)
    return pipeline.execute()


def acknowledged(name):
    return len(loads[name][4])


def finish_load(name):
    """The acknowledged writes that cannot be read back."""
    target, owner, stop, thread, written = loads.pop(name)
    stop.set()
    thread.join()
    assert written, "no write was acknowledged"
    pipeline = _client(target).pipeline(transaction=False)
    for number in written:
        pipeline.get(f"{owner}:{name}:{number}")
    return [number for number, value in zip(written, pipeline.execute(), strict=True) if value != str(number)]


for line in sys.stdin:
    function, arguments, options = json.loads(line)
    try:
        answer = {"result": globals()[function](*arguments, **options)}
    except Exception as error:
        answer = {"error": repr(error)}
    print(json.dumps(answer, default=str), flush=True)
