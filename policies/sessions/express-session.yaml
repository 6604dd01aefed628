# express-session with connect-redis. The value is JSON, and Passport keeps the user's id at this path.
# Without Passport, point at your own field, such as /userId.
apiVersion: gdpruler.io/v1alpha1
kind: DataPolicy
metadata:
  name: express-session
spec:
  store: sessions
  keys: ["sess:*"]
  owner: {from: json, path: /passport/user}
  purposes: [sessions]
  retention: 14d
  legalBasis: contract
  secretKeys: true
