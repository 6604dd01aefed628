"""Where things are in an enforcer's pod. The operator builds pods to this plan."""

RESP_PORT = 6380
HTTP_PORT = 8080
ENGINE_PORT = 6379
BUS_PORT = 16379
PEER_PORT = 6381

DATA = "/data"
AUDIT = "/audit"
SOCKETS = "/run/engine"
ENGINE_SOCKET = f"{SOCKETS}/redis.sock"
IDENTITY = "/run/identity"
TOKEN = f"{IDENTITY}/token"
EXTERNAL = "/run/external"

# The token is good for nothing but the handshake: the API server refuses this audience.
AUDIENCE = "gdpruler.io/operator"
