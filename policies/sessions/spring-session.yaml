# Spring Session's default repository, with its default serialiser or with JSON. Spring Security's user name is
# the owner's id. An application without Spring Security can set the attribute userId.
apiVersion: gdpruler.io/v1alpha1
kind: DataPolicy
metadata:
  name: spring-session
spec:
  store: sessions
  keys: ["spring:session:sessions:*"]
  owner:
    from: value
    field: "sessionAttr:SPRING_SECURITY_CONTEXT"
    path: /authentication/principal/username
    otherwise:
      - {from: value, field: "sessionAttr:SPRING_SECURITY_CONTEXT", path: /authentication/principal}
      - {from: value, field: "sessionAttr:userId"}
  purposes: [sessions]
  retention: 14d
  legalBasis: contract
  secretKeys: true
