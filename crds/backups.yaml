# Generated from the resource models by `make crds`. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: backups.gdpruler.io
  labels:
    gdpruler.io/release: 0.3.0
spec:
  group: gdpruler.io
  scope: Namespaced
  names:
    kind: Backup
    listKind: BackupList
    plural: backups
    singular: backup
    shortNames:
    - gbackup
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
    - name: Records
      type: integer
      jsonPath: .status.records
    - name: Location
      type: string
      jsonPath: .status.location
      priority: 1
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
        description: Copies the store's records, ledger and log to a bucket, once. Deleting it deletes no copy.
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
            description: Where the copy goes.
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
              to:
                description: Where it goes. Omitted, to the store's backup.to.
                type: object
                properties:
                  s3:
                    description: A bucket of Amazon S3, or of a server with its API.
                    type: object
                    required:
                    - bucket
                    properties:
                      prefix:
                        description: The folder in the bucket.
                        type: string
                        maxLength: 256
                      secretRef:
                        description: The key. Omitted, the pod's workload identity or its variables apply.
                        type: object
                        required:
                        - name
                        properties:
                          name:
                            description: A Secret in the same namespace. Beside the key, it may have ca.crt.
                            type: string
                            pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                            maxLength: 253
                      caBundle:
                        description: Further PEM roots for the server's certificate.
                        type: string
                      bucket:
                        description: A bucket that exists.
                        type: string
                        minLength: 1
                        maxLength: 1024
                      endpoint:
                        description: The server's URL. Omitted, it is Amazon S3.
                        type: string
                        minLength: 1
                        maxLength: 1024
                      region:
                        description: The bucket's region. Omitted, it is AWS_REGION, or else us-east-1.
                        type: string
                        minLength: 1
                        maxLength: 1024
                      addressing:
                        description: Whether the bucket's name goes into the path, as by default, or the host.
                        type: string
                        enum:
                        - Path
                        - VirtualHost
                      checksum:
                        description: Whether writes carry a SHA-256 checksum, which Object Lock needs. Omitted,
                          they do unless the server refuses it.
                        type: boolean
                  gcs:
                    description: A bucket of Google Cloud Storage.
                    type: object
                    required:
                    - bucket
                    properties:
                      prefix:
                        description: The folder in the bucket.
                        type: string
                        maxLength: 256
                      secretRef:
                        description: The key. Omitted, the pod's workload identity or its variables apply.
                        type: object
                        required:
                        - name
                        properties:
                          name:
                            description: A Secret in the same namespace. Beside the key, it may have ca.crt.
                            type: string
                            pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                            maxLength: 253
                      caBundle:
                        description: Further PEM roots for the server's certificate.
                        type: string
                      bucket:
                        description: A bucket that exists.
                        type: string
                        minLength: 1
                        maxLength: 1024
                      endpoint:
                        description: The server's URL. Omitted, it is Google Cloud Storage.
                        type: string
                        minLength: 1
                        maxLength: 1024
                  azure:
                    description: A container of Azure Blob Storage.
                    type: object
                    required:
                    - account
                    - container
                    properties:
                      prefix:
                        description: The folder in the bucket.
                        type: string
                        maxLength: 256
                      secretRef:
                        description: The key. Omitted, the pod's workload identity or its variables apply.
                        type: object
                        required:
                        - name
                        properties:
                          name:
                            description: A Secret in the same namespace. Beside the key, it may have ca.crt.
                            type: string
                            pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                            maxLength: 253
                      caBundle:
                        description: Further PEM roots for the server's certificate.
                        type: string
                      account:
                        description: The storage account.
                        type: string
                        minLength: 1
                        maxLength: 1024
                      container:
                        description: A container that exists.
                        type: string
                        minLength: 1
                        maxLength: 1024
                      endpoint:
                        description: The account's URL for blobs. Omitted, it is in Azure's public cloud.
                        type: string
                        minLength: 1
                        maxLength: 1024
                  path:
                    description: A folder that exists, on another volume.
                    type: string
                    minLength: 1
                    maxLength: 1024
            x-kubernetes-validations:
            - rule: '!has(self.to) || has(self.to.s3) || has(self.to.gcs) || has(self.to.azure)'
              message: on Kubernetes, backups are kept in s3, gcs or azure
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
              time:
                description: When it was finished.
                type: string
              records:
                description: How many records it has.
                type: integer
              bytes:
                description: Its size, without the ledger that all backups share.
                type: integer
              shards:
                description: How many shards the store had.
                type: integer
              generations:
                description: The key generations that it needs.
                type: array
                items:
                  type: integer
              location:
                description: Where it is.
                type: string
