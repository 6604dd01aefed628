"""The HTTP API, the console, and sign-in with OIDC tokens."""
