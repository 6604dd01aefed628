"""Builds an enforcer and hands each part what it needs: `local` for `gdpruler up`, `pod` on Kubernetes.

It may use everything but the packages that people run: `cli`, `bench`, `transfer` and `client`.
"""
