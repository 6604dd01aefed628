# Generated from the resource models by `make crds`. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: dataprocessors.gdpruler.io
  labels:
    gdpruler.io/release: 0.3.0
spec:
  group: gdpruler.io
  scope: Namespaced
  names:
    kind: DataProcessor
    listKind: DataProcessorList
    plural: dataprocessors
    singular: dataprocessor
    shortNames:
    - dproc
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
    - name: Purposes
      type: string
      jsonPath: .spec.purposes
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
        description: A service that reads shared data for its registered purposes.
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
            description: The processor's credential and purposes.
            type: object
            required:
            - store
            properties:
              store:
                description: The CompliantStore that this belongs to.
                type: string
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                maxLength: 253
                x-kubernetes-validations:
                - rule: self == oldSelf
                  message: 'store cannot change: create another resource'
              credential:
                description: How it signs in. Without one it cannot.
                type: object
                properties:
                  tokenSha256:
                    description: The SHA-256 of the token, in hex.
                    type: string
                    pattern: ^[0-9a-fA-F]{64}$
                  secondTokenSha256:
                    description: Beside tokenSha256, a second token that counts during a rotation.
                    type: string
                    pattern: ^[0-9a-fA-F]{64}$
                  secretRef:
                    description: The Secret that holds the token.
                    type: object
                    required:
                    - name
                    properties:
                      name:
                        description: A Secret in the same namespace.
                        type: string
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        maxLength: 253
                      key:
                        description: 'The Secret''s key that holds the token. Default: token.'
                        type: string
                        minLength: 1
                        maxLength: 1024
                  publicKey:
                    description: The PEM public key of a TLS client certificate.
                    type: string
                  serviceAccount:
                    description: On Kubernetes, the ServiceAccount whose projected tokens sign it in. Their audience
                      is <store>.<namespace>.svc.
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
                    description: 'For a PrivacyOfficer or a Regulator: single sign-on through this issuer.'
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
                        description: What a token must name in `aud`, or in `client_id` if it has no `aud`.
                        type: string
                        minLength: 1
                        maxLength: 1024
                      clientId:
                        description: The console's client id at the issuer. By default it is the audience.
                        type: string
                        minLength: 1
                        maxLength: 1024
                      clientSecretRef:
                        description: Where the console's client secret is. Omitted, it is a public client.
                        type: object
                        required:
                        - name
                        properties:
                          name:
                            description: A Secret in the same namespace. On Kubernetes, its annotation `gdpruler.io/issuer`
                              must be the issuer's URL.
                            type: string
                            pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                            maxLength: 253
                          key:
                            description: 'The Secret''s key that holds the client secret. Default: client-secret.'
                            type: string
                            minLength: 1
                            maxLength: 1024
                      scopes:
                        description: 'What the console asks for. It adds `openid`, and `profile` if it needs the
                          claim `oid`. Default: ["openid", "email"].'
                        type: array
                        items:
                          type: string
                          minLength: 1
                          maxLength: 1024
                      jwksUri:
                        description: The URL of the issuer's keys. By default it is discovered.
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
                        description: PEM roots for the issuer's TLS certificate.
                        type: string
                      claim:
                        description: The claim that says who belongs, such as `groups`.
                        type: string
                        minLength: 1
                        maxLength: 1024
                      value:
                        description: What that claim must be, or contain if it is a list.
                        type: string
                        minLength: 1
                        maxLength: 1024
                      nameClaim:
                        description: The claim that names the person in the log. By default a verified address,
                          else `sub`.
                        type: string
                        minLength: 1
                        maxLength: 1024
                x-kubernetes-validations:
                - rule: '[has(self.tokenSha256), has(self.secretRef), has(self.publicKey), has(self.serviceAccount),
                    has(self.oidc)].exists_one(given, given)'
                  message: give exactly one of tokenSha256, secretRef, publicKey, serviceAccount and oidc
                - rule: '!has(self.secondTokenSha256) || has(self.tokenSha256)'
                  message: secondTokenSha256 goes only with tokenSha256
              purposes:
                description: The purposes that it may declare.
                type: array
                items:
                  type: string
                  pattern: ^[A-Za-z0-9_-]+(\.[A-Za-z0-9_-]+)*$
                  maxLength: 253
              contact:
                description: Its name and address, for the record of processing.
                type: string
                minLength: 1
                maxLength: 1024
              onDeny:
                description: 'Miss makes a denied read look like a missing key, which suits a cache. Default: Error.'
                type: string
                enum:
                - Error
                - Miss
              declares:
                description: 'What it declares if it names no purpose: all of its own, or those that the record''s
                  DataPolicy lists. Default: All.'
                type: string
                enum:
                - All
                - Matching
              connectionSecret:
                description: 'In place of a credential: a Secret that the operator makes, with a new token and all
                  else that a client needs to connect.'
                type: string
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                maxLength: 253
              tokenGeneration:
                description: 'Raise it to rotate the token in the connectionSecret. Default: 1.'
                type: integer
                minimum: 1
              tokenOverlap:
                description: 'How long the old token still counts after such a rotation. Default: 1d.'
                x-kubernetes-int-or-string: true
                pattern: ^(0|([0-9]+(y|w|d|h|ms|m|s))+|P[0-9YMWDTHS]+)$
              notify:
                description: 'Art. 19: it gets a notice when someone whose data it has read is erased or restricted,
                  or refuses it or one of its purposes. Default: false.'
                type: boolean
              collectsConsent:
                description: The purposes that it may grant, withdraw and object to for any owner.
                type: array
                items:
                  type: string
                  pattern: ^[A-Za-z0-9_-]+(\.[A-Za-z0-9_-]+)*$
                  maxLength: 253
          status:
            description: Written by the operator.
            type: object
            default:
              observedGeneration: -1
            properties:
              observedGeneration:
                description: The generation that this status is about.
                type: integer
                default: -1
              conditions:
                description: 'Ready: in force. Reconciling: on its way. Stalled: someone has to act.'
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
                      description: Whether it holds.
                      type: string
                      enum:
                      - 'True'
                      - 'False'
                      - Unknown
                    reason:
                      description: The cause, for programs.
                      type: string
                    message:
                      description: The cause, for people.
                      type: string
                    observedGeneration:
                      description: The generation that it is about.
                      type: integer
                    lastTransitionTime:
                      description: When its status last changed.
                      type: string
                      format: date-time
                x-kubernetes-list-type: map
                x-kubernetes-list-map-keys:
                - type
              accepted:
                description: The last valid generation and its spec, which stay in force while a later one is invalid.
                type: object
                x-kubernetes-preserve-unknown-fields: true
              certificate:
                description: A TLS client certificate for the registered public key.
                type: string
