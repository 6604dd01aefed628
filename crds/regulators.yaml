# Generated from the resource models by `make crds`. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: regulators.gdpruler.io
  labels:
    gdpruler.io/release: 0.3.0
spec:
  group: gdpruler.io
  scope: Namespaced
  names:
    kind: Regulator
    listKind: RegulatorList
    plural: regulators
    singular: regulator
    shortNames:
    - dreg
    categories:
    - gdpr
  versions:
  - name: v1alpha1
    served: true
    storage: true
    subresources:
      status: {}
    additionalPrinterColumns:
    - name: Store
      type: string
      jsonPath: .spec.store
    - name: Ready
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].status
    - name: Reason
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].reason
    - name: Message
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].message
      priority: 1
    - name: Age
      type: date
      jsonPath: .metadata.creationTimestamp
    schema:
      openAPIV3Schema:
        title: gdpruler 0.3.0
        description: An authority that may read the audit log and the records' metadata, and may read no value.
        type: object
        required:
        - spec
        properties:
          apiVersion:
            type: string
          kind:
            type: string
          metadata:
            type: object
          spec:
            description: The regulator's credential.
            type: object
            required:
            - store
            properties:
              store:
                description: The name of the CompliantStore that this resource belongs to. It cannot change.
                type: string
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                maxLength: 253
                x-kubernetes-validations:
                - rule: self == oldSelf
                  message: 'store cannot change: create another resource'
              credential:
                description: How this entity proves who it is. Without a credential it cannot sign in, unless it
                  has a `connectionSecret`, or is an owner who signs in through the store's `oidc`.
                type: object
                properties:
                  tokenSha256:
                    description: The SHA-256 hash of the token, in hex, as `gdpruler token` prints it. A credential
                      has exactly one of `tokenSha256`, `secretRef`, `publicKey`, `serviceAccount` and `oidc`.
                    type: string
                    pattern: ^[0-9a-fA-F]{64}$
                  secondTokenSha256:
                    description: The hash of a second token that works too, so that you can rotate a token without
                      an outage. It needs `tokenSha256`.
                    type: string
                    pattern: ^[0-9a-fA-F]{64}$
                  secretRef:
                    description: The Secret that holds the token.
                    type: object
                    required:
                    - name
                    properties:
                      name:
                        description: The name of a Secret in the store's namespace.
                        type: string
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        maxLength: 253
                      key:
                        description: 'The key under which the Secret holds the token. Default: token.'
                        type: string
                        minLength: 1
                        maxLength: 1024
                  publicKey:
                    description: A public key in PEM. A client signs in by showing a TLS certificate for this key.
                    type: string
                  serviceAccount:
                    description: On Kubernetes, a ServiceAccount whose projected tokens sign in a DataController
                      or a DataProcessor. A token's audience must be `STORE.NAMESPACE.svc`.
                    type: object
                    required:
                    - namespace
                    - name
                    properties:
                      namespace:
                        description: The ServiceAccount's namespace.
                        type: string
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        maxLength: 253
                      name:
                        description: The ServiceAccount's name.
                        type: string
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        maxLength: 253
                  oidc:
                    description: Single sign-on for a PrivacyOfficer or a Regulator. Everyone whose token has the
                      given claim gets this role.
                    type: object
                    required:
                    - issuer
                    - audience
                    - claim
                    - value
                    properties:
                      issuer:
                        description: The issuer's URL, exactly as its tokens state it.
                        type: string
                        minLength: 1
                        maxLength: 1024
                      audience:
                        description: The value that a token must have in its claim `aud`, or in `client_id` if it
                          has no `aud`. It is usually the client's id.
                        type: string
                        minLength: 1
                        maxLength: 1024
                      clientId:
                        description: The console's client id at the issuer. If omitted, it is the `audience`.
                        type: string
                        minLength: 1
                        maxLength: 1024
                      clientSecretRef:
                        description: The Secret that holds the console's client secret. If omitted, the console
                          is a public client.
                        type: object
                        required:
                        - name
                        properties:
                          name:
                            description: The name of a Secret in the store's namespace. On Kubernetes, the Secret
                              needs the annotation `gdpruler.io/issuer` with the issuer's URL.
                            type: string
                            pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                            maxLength: 253
                          key:
                            description: 'The key under which the Secret holds the client secret. Default: client-secret.'
                            type: string
                            minLength: 1
                            maxLength: 1024
                      scopes:
                        description: 'The scopes that the console asks for. It always adds `openid`, and adds `profile`
                          if it needs the claim `oid`. Default: ["openid", "email"].'
                        type: array
                        items:
                          type: string
                          minLength: 1
                          maxLength: 1024
                      jwksUri:
                        description: The URL of the issuer's signing keys. If omitted, the enforcer finds it through
                          OpenID Connect discovery.
                        type: string
                        minLength: 1
                        maxLength: 1024
                      algorithms:
                        description: 'The signature algorithms to accept. Default: ["RS256", "ES256"].'
                        type: array
                        minItems: 1
                        items:
                          type: string
                          enum:
                          - RS256
                          - RS384
                          - RS512
                          - PS256
                          - PS384
                          - PS512
                          - ES256
                          - ES384
                          - ES512
                          - EdDSA
                      caBundle:
                        description: The CA certificates, in PEM, with which to verify the issuer's server.
                        type: string
                      claim:
                        description: The claim that says who gets this role, such as `groups`.
                        type: string
                        minLength: 1
                        maxLength: 1024
                      value:
                        description: The value that the claim must have. If the claim is a list, the list must contain
                          this value.
                        type: string
                        minLength: 1
                        maxLength: 1024
                      nameClaim:
                        description: The claim by which the audit log names the person. If omitted, it is their
                          verified email address, or else `sub`.
                        type: string
                        minLength: 1
                        maxLength: 1024
                x-kubernetes-validations:
                - rule: '[has(self.tokenSha256), has(self.secretRef), has(self.publicKey), has(self.serviceAccount),
                    has(self.oidc)].exists_one(given, given)'
                  message: give exactly one of tokenSha256, secretRef, publicKey, serviceAccount and oidc
                - rule: '!has(self.secondTokenSha256) || has(self.tokenSha256)'
                  message: secondTokenSha256 goes only with tokenSha256
          status:
            description: Written by the operator.
            type: object
            default:
              observedGeneration: -1
            properties:
              observedGeneration:
                description: The generation of the resource that this status describes. It is -1 until the operator
                  has seen the resource.
                type: integer
                default: -1
              conditions:
                description: The resource's state. `Ready` means that it is in force, `Reconciling` that a change
                  is on its way, and `Stalled` that someone has to act.
                type: array
                items:
                  type: object
                  required:
                  - type
                  - status
                  properties:
                    type:
                      description: The condition's name.
                      type: string
                    status:
                      description: Whether the condition holds.
                      type: string
                      enum:
                      - 'True'
                      - 'False'
                      - Unknown
                    reason:
                      description: The cause, as one word for programs to compare.
                      type: string
                    message:
                      description: The cause, as a sentence for people to read.
                      type: string
                    observedGeneration:
                      description: The generation that the condition describes.
                      type: integer
                    lastTransitionTime:
                      description: When the condition's status last changed.
                      type: string
                      format: date-time
                x-kubernetes-list-type: map
                x-kubernetes-list-map-keys:
                - type
              accepted:
                description: The last valid version of the resource, as `generation` and `spec`. That version stays
                  in force while a later one is invalid.
                type: object
                x-kubernetes-preserve-unknown-fields: true
              certificate:
                description: A TLS client certificate in PEM, which the store's CA has issued. It is there only
                  if the entity has a `credential.publicKey`.
                type: string
