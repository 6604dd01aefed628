# Rails with ActionDispatch::Session::CacheStore on RedisCacheStore, with or without a namespace. The value
# is Marshal data, which is never opened, so the application names the owner at login with GDPR.AS.
apiVersion: gdpruler.io/v1alpha1
kind: DataPolicy
metadata:
  name: rails-sessions
spec:
  store: sessions
  keys: ["_session_id:*", "*:_session_id:*"]
  owner: {from: writer}
  purposes: [sessions]
  retention: 14d
  legalBasis: contract
  secretKeys: true
