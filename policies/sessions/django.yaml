# Django's cache and cached_db session engines. A session is its user's from the moment that they sign in.
apiVersion: gdpruler.io/v1alpha1
kind: DataPolicy
metadata:
  name: django-sessions
spec:
  store: sessions
  keys: ["*:django.contrib.sessions.cache*"]
  owner: {from: value, path: /_auth_user_id}
  purposes: [sessions]
  retention: 14d
  legalBasis: contract
  secretKeys: true
---
# The rest of Django's cache, with the default KEY_PREFIX and VERSION. A cached user is that user's, and so
# is a cached model or dict with a user_id. If your user model has another name, add it under `in`.
apiVersion: gdpruler.io/v1alpha1
kind: DataPolicy
metadata:
  name: django-cache
spec:
  store: sessions
  keys: [":1:*"]
  owner:
    from: value
    path: /id
    when: {path: /(arguments)/1, in: [User]}
    otherwise:
      - {from: value, path: /user_id}
  identifiers: [email]
  purposes: [sessions]
  retention: 14d
  legalBasis: contract
