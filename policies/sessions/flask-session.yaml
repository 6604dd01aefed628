# Flask-Session. The value is MessagePack, which is not opened, so the application names the owner at
# login with GDPR.AS: see claim.py.
apiVersion: gdpruler.io/v1alpha1
kind: DataPolicy
metadata:
  name: flask-session
spec:
  store: sessions
  keys: ["session:*"]
  owner: {from: writer}
  purposes: [sessions]
  retention: 31d
  legalBasis: contract
  secretKeys: true
