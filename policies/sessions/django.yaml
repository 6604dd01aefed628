# Django's cache and cached_db session engines. The value is a pickle, which is never opened, so the
# application names the owner at login with GDPR.AS: see claim.py.
apiVersion: gdpruler.io/v1alpha1
kind: DataPolicy
metadata:
  name: django-sessions
spec:
  store: sessions
  keys: ["*:django.contrib.sessions.cache*"]
  owner: {from: writer}
  purposes: [sessions]
  retention: 14d
  legalBasis: contract
  secretKeys: true
---
# The rest of Django's cache, with the default KEY_PREFIX and VERSION.
apiVersion: gdpruler.io/v1alpha1
kind: DataPolicy
metadata:
  name: django-cache
spec:
  store: sessions
  keys: [":1:*"]
  owner: {from: writer}
  purposes: [sessions]
  retention: 14d
  legalBasis: contract
