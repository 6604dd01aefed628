# Rails with ActionDispatch::Session::CacheStore on RedisCacheStore, with or without a namespace, in any cache
# format. Devise keeps the user's id under warden.user.user.key. Add a source for each further scope of Devise
# only if its ids cannot be mistaken for a user's.
apiVersion: gdpruler.io/v1alpha1
kind: DataPolicy
metadata:
  name: rails-sessions
spec:
  store: sessions
  keys: ["_session_id:*", "*:_session_id:*"]
  owner:
    from: value
    path: /value/warden.user.user.key/0/0
    otherwise:
      - {from: value, path: /value/user_id}
  purposes: [sessions]
  retention: 14d
  legalBasis: contract
  secretKeys: true
