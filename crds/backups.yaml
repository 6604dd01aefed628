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
        description: 'A request to copy the store''s records, ledger and audit log to a bucket.


          It runs once. Deleting the resource does not delete the backup.'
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
                description: The name of the CompliantStore that this resource belongs to. It cannot change.
                type: string
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                maxLength: 253
                x-kubernetes-validations:
                - rule: self == oldSelf
                  message: 'store cannot change: create another resource'
              to:
                description: Where the backup is stored. If omitted, the store's `backup.to` applies.
                type: object
                properties:
                  s3:
                    description: A bucket of Amazon S3, or of a server with the same API. Give exactly one of `s3`,
                      `gcs`, `azure` and `path`.
                    type: object
                    required:
                    - bucket
                    properties:
                      prefix:
                        description: The folder within the bucket.
                        type: string
                        maxLength: 256
                      secretRef:
                        description: The Secret with the bucket's credentials. If omitted, the enforcer uses its
                          pod's workload identity or its environment variables.
                        type: object
                        required:
                        - name
                        properties:
                          name:
                            description: The name of a Secret in the store's namespace. It holds the bucket's credentials,
                              and may also hold the server's CA as `ca.crt`.
                            type: string
                            pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                            maxLength: 253
                      caBundle:
                        description: Further CA certificates, in PEM, with which to verify the server.
                        type: string
                      bucket:
                        description: The name of a bucket that exists.
                        type: string
                        minLength: 1
                        maxLength: 1024
                      endpoint:
                        description: The server's URL. If omitted, the server is Amazon S3.
                        type: string
                        minLength: 1
                        maxLength: 1024
                      region:
                        description: The bucket's region. If omitted, it is the variable `AWS_REGION`, or else `us-east-1`.
                        type: string
                        minLength: 1
                        maxLength: 1024
                      addressing:
                        description: 'Where the bucket''s name goes in a request''s URL: into the path, or into
                          the host name. If omitted, it goes into the path.'
                        type: string
                        enum:
                        - Path
                        - VirtualHost
                      checksum:
                        description: Whether each write carries a SHA-256 checksum, which Object Lock needs. If
                          omitted, writes carry one unless the server refuses it.
                        type: boolean
                  gcs:
                    description: A bucket of Google Cloud Storage.
                    type: object
                    required:
                    - bucket
                    properties:
                      prefix:
                        description: The folder within the bucket.
                        type: string
                        maxLength: 256
                      secretRef:
                        description: The Secret with the bucket's credentials. If omitted, the enforcer uses its
                          pod's workload identity or its environment variables.
                        type: object
                        required:
                        - name
                        properties:
                          name:
                            description: The name of a Secret in the store's namespace. It holds the bucket's credentials,
                              and may also hold the server's CA as `ca.crt`.
                            type: string
                            pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                            maxLength: 253
                      caBundle:
                        description: Further CA certificates, in PEM, with which to verify the server.
                        type: string
                      bucket:
                        description: The name of a bucket that exists.
                        type: string
                        minLength: 1
                        maxLength: 1024
                      endpoint:
                        description: The server's URL. If omitted, the server is Google Cloud Storage.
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
                        description: The folder within the bucket.
                        type: string
                        maxLength: 256
                      secretRef:
                        description: The Secret with the bucket's credentials. If omitted, the enforcer uses its
                          pod's workload identity or its environment variables.
                        type: object
                        required:
                        - name
                        properties:
                          name:
                            description: The name of a Secret in the store's namespace. It holds the bucket's credentials,
                              and may also hold the server's CA as `ca.crt`.
                            type: string
                            pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                            maxLength: 253
                      caBundle:
                        description: Further CA certificates, in PEM, with which to verify the server.
                        type: string
                      account:
                        description: The name of the storage account.
                        type: string
                        minLength: 1
                        maxLength: 1024
                      container:
                        description: The name of a container that exists.
                        type: string
                        minLength: 1
                        maxLength: 1024
                      endpoint:
                        description: The account's URL for blobs. If omitted, the account is in Azure's public cloud.
                        type: string
                        minLength: 1
                        maxLength: 1024
                  path:
                    description: The absolute path of a folder that exists, on another volume than the store's own.
                      On Kubernetes, only the log's archive can be a folder.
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
              time:
                description: When the backup was finished.
                type: string
              records:
                description: How many records the backup has.
                type: integer
              bytes:
                description: The backup's size, without the copy of the ledger that all backups share.
                type: integer
              shards:
                description: How many shards the store had.
                type: integer
              generations:
                description: The key generations that are needed to restore the backup.
                type: array
                items:
                  type: integer
              location:
                description: The URL of the bucket and the folder that hold the backup.
                type: string
