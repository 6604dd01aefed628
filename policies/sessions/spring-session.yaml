# Spring Session's default repository (the indexed one needs pub/sub). The application sets the attribute
# userId at login, and its serializer must write it as text. With Java serialization the field is opaque:
# use `from: writer`, and name the owner with GDPR.AS.
apiVersion: gdpruler.io/v1alpha1
kind: DataPolicy
metadata:
  name: spring-session
spec:
  store: sessions
  keys: ["spring:session:sessions:*"]
  owner: {from: hashField, field: "sessionAttr:userId"}
  purposes: [sessions]
  retention: 14d
  legalBasis: contract
  secretKeys: true
