"""The enforcer in a pod: it attests, and takes its keys, certificate and policy from the operator."""
