# Flask-Session, which writes MessagePack, JSON or a pickle. Flask-Login keeps the user's id in _user_id, and
# Flask's own tutorial in user_id.
apiVersion: gdpruler.io/v1alpha1
kind: DataPolicy
metadata:
  name: flask-session
spec:
  store: sessions
  keys: ["session:*"]
  owner:
    from: value
    path: /_user_id
    otherwise:
      - {from: value, path: /user_id}
  purposes: [sessions]
  retention: 31d
  legalBasis: contract
  secretKeys: true
