# Generated from the resource models by `make crds`. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: compliantstores.gdpruler.io
  labels:
    gdpruler.io/release: 0.3.0
spec:
  group: gdpruler.io
  scope: Namespaced
  names:
    kind: CompliantStore
    listKind: CompliantStoreList
    plural: compliantstores
    singular: compliantstore
    shortNames:
    - cstore
    categories:
    - gdpr
  versions:
  - name: v1alpha1
    served: true
    storage: true
    subresources:
      status: {}
    additionalPrinterColumns:
    - name: Engine
      type: string
      jsonPath: .spec.engine
    - name: Serving
      type: string
      jsonPath: .status.serving
    - name: Protection
      type: string
      jsonPath: .status.protection
    - name: Endpoint
      type: string
      jsonPath: .status.endpoint
      priority: 1
    - name: Ready
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].status
    - name: Reason
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].reason
    - name: Degraded
      type: string
      jsonPath: .status.conditions[?(@.type=="Degraded")].status
    - name: Warning
      type: string
      jsonPath: .status.conditions[?(@.type=="Degraded")].reason
      priority: 1
    - name: Keys-Saved
      type: string
      jsonPath: .status.conditions[?(@.type=="KeysSaved")].status
      priority: 1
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
        description: A Redis or RocksDB store behind the enforcer.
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
            description: The engine, its volumes and its protection.
            type: object
            properties:
              engine:
                description: 'The storage engine. `gdpruler up` takes it from --backend. Default: redis.'
                type: string
                enum:
                - redis
                - rocksdb
                default: redis
                x-kubernetes-validations:
                - rule: self == oldSelf
                  message: 'engine cannot change: create another resource'
              shards:
                description: 'Above 1 the engine is Redis Cluster. Default: 1.'
                type: integer
                minimum: 1
                maximum: 256
                default: 1
              replicas:
                description: 'Replicas of each shard. Default: 0.'
                type: integer
                minimum: 0
                maximum: 5
                default: 0
              profile:
                description: 'The rules that decide requests. Default: gdpr.'
                type: string
                enum:
                - gdpr
                - ccpa
                - vcdpa
                default: gdpr
              indexes:
                description: 'Metadata indexes. They change speed, never a result. Default: ["owner", "purpose",
                  "expiry"].'
                type: array
                items:
                  type: string
                  enum:
                  - owner
                  - purpose
                  - expiry
                  - share
                  - objection
                  - origin
              allowFlush:
                description: 'Lets a DataController send FLUSHDB and FLUSHALL. Default: false.'
                type: boolean
              allowFullExport:
                description: 'Lets a DataController copy restricted and held data out, with `export --everything`.
                  Default: false.'
                type: boolean
              notifyKeyspaceEvents:
                description: Redis's notify-keyspace-events, such as Egx. Unlike CONFIG SET, it outlasts a restart.
                type: string
              storage:
                description: The engine's volume.
                type: object
                properties:
                  size:
                    description: 'The size of each data volume. Default: 1Gi.'
                    x-kubernetes-int-or-string: true
                    pattern: ^[0-9]+(\.[0-9]+)?(k|[MGTP]|[KMGTP]i)?$
                  storageClassName:
                    description: The class of the data volumes.
                    type: string
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    maxLength: 253
                    x-kubernetes-validations:
                    - rule: self == oldSelf
                      message: 'storageClassName cannot change: create another resource'
                  fsync:
                    description: 'When Redis syncs its file. EverySecond is faster, and a crash may lose 2 s. Default:
                      Always.'
                    type: string
                    enum:
                    - Always
                    - EverySecond
              audit:
                description: The audit log and its volume.
                type: object
                properties:
                  size:
                    description: 'The size of each audit volume. Default: 1Gi.'
                    x-kubernetes-int-or-string: true
                    pattern: ^[0-9]+(\.[0-9]+)?(k|[MGTP]|[KMGTP]i)?$
                  storageClassName:
                    description: The class of the audit volumes.
                    type: string
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    maxLength: 253
                    x-kubernetes-validations:
                    - rule: self == oldSelf
                      message: 'storageClassName cannot change: create another resource'
                  durability:
                    description: 'Batched may lose 200 ms in a crash. Strict replies once the entry is on disk.
                      Default: Batched.'
                    type: string
                    enum:
                    - Batched
                    - Strict
                  segmentSize:
                    description: 'The size at which the log starts a new segment. Default: 16Mi.'
                    x-kubernetes-int-or-string: true
                    pattern: ^[0-9]+(\.[0-9]+)?(k|[MGTP]|[KMGTP]i)?$
                  retention:
                    description: 'How long log segments are kept. 0 keeps them all. Default: 0.'
                    x-kubernetes-int-or-string: true
                    pattern: ^(0|([0-9]+(y|w|d|h|ms|m|s))+|P[0-9YMWDTHS]+)$
                  compressionLevel:
                    description: 'The Zstandard level of new entries. 0 turns compression off. Default: 1.'
                    type: integer
                    minimum: 0
                    maximum: 9
                  archive:
                    description: Where closed segments are copied, so that they can make room.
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
                      claimName:
                        description: On Kubernetes, the PersistentVolumeClaim to mount at `path`.
                        type: string
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        maxLength: 253
              confidential:
                description: What an enforcer must prove to get keys.
                type: object
                properties:
                  tee:
                    description: The kind of evidence. Required on Kubernetes.
                    type: string
                    enum:
                    - sev-snp
                    - azure-snp
                    - tdx
                    - simulated
                  platform:
                    description: A preset for the node selector and the device. A store with `coco` is refused,
                      since Confidential Containers would lose its volumes.
                    type: string
                    enum:
                    - gke
                    - aks
                    - eks
                    - coco
                  nodeSelector:
                    description: Selects the confidential nodes, in place of the preset's labels.
                    type: object
                    additionalProperties:
                      type: string
                  tolerations:
                    description: Tolerations for the confidential nodes' taints.
                    type: array
                    items:
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                  runtimeClassName:
                    description: The pods' runtime class.
                    type: string
                  deviceResource:
                    description: A device plugin's resource that gives the pod its attestation device.
                    type: string
                  runAsRoot:
                    description: Runs the enforcer as user 0 with no capabilities, for a device that only root may
                      open. It is on for `gke` with `sev-snp`.
                    type: boolean
                  initData:
                    description: Confidential Containers init-data, gzipped and in base64.
                    type: string
                  measurements:
                    description: Allowed launch measurements (MRTD on TDX). Real hardware gets no key without one.
                    type: array
                    items:
                      type: string
                      pattern: ^[0-9a-fA-F]{96}$
                  hostData:
                    description: 'Allowed host data (MRCONFIGID on TDX): the init-data digests of a confidential
                      pod.'
                    type: array
                    items:
                      type: string
                      pattern: ^[0-9a-fA-F]{64}([0-9a-fA-F]{32})?$
                  idKeyDigests:
                    description: Allowed digests of the SNP launch's ID key.
                    type: array
                    items:
                      type: string
                      pattern: ^[0-9a-fA-F]{96}$
                  vmpl:
                    description: 'The privilege level that an SNP report must name. Default: 0.'
                    type: integer
                    minimum: 0
                    maximum: 3
                  minTcb:
                    description: Lowest SNP firmware versions. A CPU line that is not listed gets no key.
                    type: array
                    items:
                      type: object
                      required:
                      - product
                      - bootloader
                      - tee
                      - snp
                      - microcode
                      properties:
                        product:
                          description: The CPU line. Bergamo and Siena count as Genoa.
                          type: string
                          enum:
                          - Milan
                          - Genoa
                          - Turin
                        bootloader:
                          description: The lowest bootloader version.
                          type: integer
                          minimum: 0
                          maximum: 255
                        tee:
                          description: The lowest version of the secure processor's OS.
                          type: integer
                          minimum: 0
                          maximum: 255
                        snp:
                          description: The lowest SNP firmware version.
                          type: integer
                          minimum: 0
                          maximum: 255
                        microcode:
                          description: The lowest microcode patch level.
                          type: integer
                          minimum: 0
                          maximum: 255
                        fmc:
                          description: The lowest FMC version, on Turin.
                          type: integer
                          minimum: 0
                          maximum: 255
                  requiredMitigations:
                    description: 'Bits that the SNP mitigation vectors must have. Needs version 5 reports. Default:
                      0.'
                    type: integer
                    minimum: 0
                  allowSmt:
                    description: 'Whether the host may run with SMT on. Default: true.'
                    type: boolean
                  requiredPlatformFlags:
                    description: SNP host features to insist on.
                    type: array
                    items:
                      type: string
                      enum:
                      - tsme
                      - ecc
                      - raplOff
                      - ciphertextHiding
                      - aliasCheck
                  cloudProviders:
                    description: Allowed provider names in a VLEK certificate.
                    type: array
                    items:
                      type: string
                      minLength: 1
                      maxLength: 1024
                  registers:
                    description: Allowed PCRs on azure-snp, or RTMRs on tdx.
                    type: array
                    items:
                      type: object
                      required:
                      - index
                      - values
                      properties:
                        index:
                          description: The number of the PCR or RTMR.
                          type: integer
                          minimum: 0
                          maximum: 23
                        values:
                          description: The values that it may hold.
                          type: array
                          minItems: 1
                          items:
                            type: string
                            pattern: ^[0-9a-fA-F]{64}([0-9a-fA-F]{32})?$
                  tcbStatuses:
                    description: 'Intel''s TCB statuses to accept on TDX. Default: ["UpToDate"].'
                    type: array
                    minItems: 1
                    items:
                      type: string
                      enum:
                      - UpToDate
                      - SWHardeningNeeded
                      - ConfigurationNeeded
                      - ConfigurationAndSWHardeningNeeded
                      - OutOfDate
                      - OutOfDateConfigurationNeeded
                  reattestEvery:
                    description: 'How often each enforcer proves itself again. Default: 1h.'
                    x-kubernetes-int-or-string: true
                    pattern: ^(0|([0-9]+(y|w|d|h|ms|m|s))+|P[0-9YMWDTHS]+)$
              keys:
                description: Custody and rotation of the store's keys.
                type: object
                properties:
                  custody:
                    description: 'Who holds the root key. Default: Cluster.'
                    type: string
                    enum:
                    - Cluster
                    - Owner
                  controllerKey:
                    description: With Owner custody, the controller's Ed25519 public key in PEM.
                    type: string
                    minLength: 1
                    maxLength: 1024
                    x-kubernetes-validations:
                    - rule: self == oldSelf
                      message: 'keys.controllerKey cannot change: create another resource'
                  generation:
                    description: 'Raise it to rotate the data key. Default: 1.'
                    type: integer
                    minimum: 1
                    maximum: 65535
                  retireBelow:
                    description: 'Older key generations are destroyed once no record uses them. Default: 1.'
                    type: integer
                    minimum: 1
                    maximum: 65535
                x-kubernetes-validations:
                - rule: self.?retireBelow.orValue(1) <= self.?generation.orValue(1)
                  message: retireBelow cannot be above generation
              oidc:
                description: The issuer whose tokens sign data owners in.
                type: object
                required:
                - issuer
                - audience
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
                    description: 'What the console asks for. It adds `openid`, and `profile` if it needs the claim
                      `oid`. Default: ["openid", "email"].'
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
                  ownerClaim:
                    description: 'The claim that holds the owner''s id. Default: sub.'
                    type: string
                    minLength: 1
                    maxLength: 1024
              contacts:
                description: For the record of processing and exports.
                type: object
                properties:
                  controller:
                    description: The controller's name and address.
                    type: string
                    minLength: 1
                    maxLength: 1024
                  representative:
                    description: Its representative in the Union.
                    type: string
                    minLength: 1
                    maxLength: 1024
                  dataProtectionOfficer:
                    description: How to reach its DPO.
                    type: string
                    minLength: 1
                    maxLength: 1024
              limits:
                description: Limits on clients and on memory.
                type: object
                properties:
                  maxValueBytes:
                    description: 'The largest value. Default: 16777216.'
                    type: integer
                    minimum: 1
                    maximum: 524288000
                  maxConnections:
                    description: 'The most client connections to one enforcer. Default: 10000.'
                    type: integer
                    minimum: 1
                  cacheBytes:
                    description: The memory of each enforcer's working set. It changes speed, never a result. By
                      default 256 MiB, or less under a memory limit.
                    type: integer
                    minimum: 0
                  memoryBytes:
                    description: The memory that each enforcer keeps within. By default, its container's limit.
                    type: integer
                    minimum: 134217728
              maxPolicyAge:
                description: 'How long an enforcer serves without hearing from the operator. 0 is no limit. Default:
                  0.'
                x-kubernetes-int-or-string: true
                pattern: ^(0|([0-9]+(y|w|d|h|ms|m|s))+|P[0-9YMWDTHS]+)$
              erasure:
                description: What follows an erasure.
                type: object
                properties:
                  purgeWithin:
                    description: 'How soon erased bytes leave the engine''s files. Default: 1h.'
                    x-kubernetes-int-or-string: true
                    pattern: ^(0|([0-9]+(y|w|d|h|ms|m|s))+|P[0-9YMWDTHS]+)$
                  purge:
                    description: 'Rewrite has the engine and its replicas rewrite their files. Provider leaves the
                      files of a managed Redis to its provider, and only waits for the replicas. Default: Rewrite.'
                    type: string
                    enum:
                    - Rewrite
                    - Provider
                  blockFor:
                    description: 'How long new data of an erased person is refused, unless a request says. Default:
                      0.'
                    x-kubernetes-int-or-string: true
                    pattern: ^(0|([0-9]+(y|w|d|h|ms|m|s))+|P[0-9YMWDTHS]+)$
                  reattributionGrace:
                    description: 'How long a change of whose data it is destroys nothing, and can be reverted. Default:
                      7d.'
                    x-kubernetes-int-or-string: true
                    pattern: ^(0|([0-9]+(y|w|d|h|ms|m|s))+|P[0-9YMWDTHS]+)$
              backup:
                description: Where backups go, and when.
                type: object
                required:
                - to
                properties:
                  to:
                    description: Where scheduled backups, and those of `gdpruler backup`, go.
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
                  schedule:
                    description: A cron expression in UTC, such as `0 2 * * *` or `@daily`.
                    type: string
                    minLength: 1
                    maxLength: 1024
                  keep:
                    description: 'How many scheduled backups are kept. No other backup is ever deleted. Default:
                      7.'
                    type: integer
                    minimum: 1
              restoreFrom:
                description: The backup that a new store starts from. It needs the old store's keys.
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
                  backup:
                    description: The backup's name. Omitted, it is the newest.
                    type: string
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    maxLength: 253
                  rehearsal:
                    description: 'For a trial beside the real store: it makes no backups, and its erasures do not
                      reach the real store''s. Default: false.'
                    type: boolean
              external:
                description: A Redis that you already run, to use as the engine.
                type: object
                properties:
                  host:
                    description: The name or address of a Redis that you run.
                    type: string
                    minLength: 1
                    maxLength: 1024
                  sentinel:
                    description: 'In place of `host` and `port`: the sentinels that know the primary.'
                    type: object
                    required:
                    - masterName
                    - addresses
                    properties:
                      masterName:
                        description: The name under which the sentinels monitor the primary.
                        type: string
                        minLength: 1
                        maxLength: 1024
                      addresses:
                        description: Each sentinel's `host:port`. The default port is 26379.
                        type: array
                        minItems: 1
                        maxItems: 16
                        items:
                          type: string
                          minLength: 1
                          maxLength: 1024
                      username:
                        description: The sentinels' ACL user, if not the default one.
                        type: string
                        minLength: 1
                        maxLength: 1024
                      passwordSecretRef:
                        description: Where their password is.
                        type: object
                        required:
                        - name
                        - key
                        properties:
                          name:
                            description: A Secret in the same namespace.
                            type: string
                            pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                            maxLength: 253
                          key:
                            description: One of the Secret's keys.
                            type: string
                            minLength: 1
                            maxLength: 1024
                  port:
                    description: 'Its port. Default: 6379.'
                    type: integer
                    minimum: 1
                    maximum: 65535
                  tls:
                    description: 'Whether to reach it over TLS. Default: true.'
                    type: boolean
                  username:
                    description: Its ACL user, if not the default one.
                    type: string
                    minLength: 1
                    maxLength: 1024
                  passwordSecretRef:
                    description: Where its password or token is. A change needs no restart.
                    type: object
                    required:
                    - name
                    - key
                    properties:
                      name:
                        description: A Secret in the same namespace.
                        type: string
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        maxLength: 253
                      key:
                        description: One of the Secret's keys.
                        type: string
                        minLength: 1
                        maxLength: 1024
                  caSecretRef:
                    description: Where the PEM roots for its certificate are. Omitted, the system's apply.
                    type: object
                    required:
                    - name
                    - key
                    properties:
                      name:
                        description: A Secret in the same namespace.
                        type: string
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        maxLength: 253
                      key:
                        description: One of the Secret's keys.
                        type: string
                        minLength: 1
                        maxLength: 1024
                x-kubernetes-validations:
                - rule: has(self.host) != has(self.sentinel)
                  message: give either host or sentinel
              tls:
                description: TLS on the client ports.
                type: object
                properties:
                  enabled:
                    description: 'Whether the client ports use TLS. Default: true.'
                    type: boolean
                  extraNames:
                    description: Further names and addresses to certify.
                    type: array
                    items:
                      type: string
                      minLength: 1
                      maxLength: 1024
                  certificateLifetime:
                    description: 'Enforcers'' certificates are renewed after a third of this. Default: 30d.'
                    x-kubernetes-int-or-string: true
                    pattern: ^(0|([0-9]+(y|w|d|h|ms|m|s))+|P[0-9YMWDTHS]+)$
                  clientAuthorities:
                    description: PEM certificates that may issue, or be, client certificates, besides the store's
                      CA.
                    type: string
              pod:
                description: Images, resources and scheduling.
                type: object
                properties:
                  enforcer:
                    description: The enforcer's container.
                    type: object
                    properties:
                      image:
                        description: The image. By default, the one that the chart names.
                        type: string
                        minLength: 1
                        maxLength: 1024
                      resources:
                        description: Requests and limits, as on a container. They replace the defaults, which limit
                          a new store's memory to 2Gi for the enforcer and 1Gi for Redis.
                        type: object
                        x-kubernetes-preserve-unknown-fields: true
                  redis:
                    description: Redis's container.
                    type: object
                    properties:
                      image:
                        description: The image. By default, the one that the chart names.
                        type: string
                        minLength: 1
                        maxLength: 1024
                      resources:
                        description: Requests and limits, as on a container. They replace the defaults, which limit
                          a new store's memory to 2Gi for the enforcer and 1Gi for Redis.
                        type: object
                        x-kubernetes-preserve-unknown-fields: true
                  imagePullSecrets:
                    description: Secrets for pulling the images.
                    type: array
                    items:
                      type: string
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                      maxLength: 253
                  labels:
                    description: Further labels for the pods.
                    type: object
                    additionalProperties:
                      type: string
                  annotations:
                    description: Annotations for the pods.
                    type: object
                    additionalProperties:
                      type: string
                  serviceAccountAnnotations:
                    description: Annotations for the pods' ServiceAccount, such as those of a cloud's workload identity.
                      A change replaces the pods.
                    type: object
                    additionalProperties:
                      type: string
                  nodeSelector:
                    description: Added to the platform's node selector.
                    type: object
                    additionalProperties:
                      type: string
                  tolerations:
                    description: Tolerations, as on a pod.
                    type: array
                    items:
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                  affinity:
                    description: Affinity, as on a pod.
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                  topologySpreadConstraints:
                    description: Spread constraints, as on a pod. They replace the default.
                    type: array
                    items:
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                  priorityClassName:
                    description: The pods' priority class.
                    type: string
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    maxLength: 253
                  securityContext:
                    description: Replaces the pods' security context.
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
              service:
                description: The store's Service.
                type: object
                properties:
                  type:
                    description: 'The type of the store''s Service. Default: ClusterIP.'
                    type: string
                    enum:
                    - ClusterIP
                    - NodePort
                    - LoadBalancer
                  annotations:
                    description: Annotations for the Service.
                    type: object
                    additionalProperties:
                      type: string
              networkPolicy:
                description: Who may reach the pods.
                type: object
                properties:
                  enabled:
                    description: 'Whether the store gets a NetworkPolicy. Default: true.'
                    type: boolean
                  allowFrom:
                    description: Peers, as in a NetworkPolicy, that may reach the client ports. Omitted, all may.
                    type: array
                    items:
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
              deletionPolicy:
                description: 'Whether the volumes and keys outlive this resource. Default: Retain.'
                type: string
                enum:
                - Retain
                - Delete
            x-kubernetes-validations:
            - rule: has(self.confidential) && has(self.confidential.tee)
              message: confidential.tee is required on Kubernetes
            - rule: self.engine == 'redis' || (self.shards == 1 && self.replicas == 0)
              message: 'shards and replicas need engine: redis'
            - rule: '!has(self.external) || (self.engine == ''redis'' && self.shards == 1 && self.replicas == 0)'
              message: 'external goes only with engine: redis, one shard and no replicas'
            - rule: '!has(self.restoreFrom) || has(oldSelf.restoreFrom)'
              message: restoreFrom acts only on a new store
            - rule: has(self.external) == has(oldSelf.external)
              message: external cannot be added or removed
            - rule: self.?keys.?generation.orValue(1) >= oldSelf.?keys.?generation.orValue(1)
              message: keys.generation cannot go down
            - rule: (self.?keys.?custody.orValue('') == 'Owner') == (oldSelf.?keys.?custody.orValue('') == 'Owner')
              message: keys.custody cannot change
            - rule: self.?keys.?controllerKey.hasValue() == oldSelf.?keys.?controllerKey.hasValue()
              message: keys.controllerKey cannot change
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
              endpoint:
                description: The URL for Redis clients.
                type: string
              protection:
                description: 'What the evidence shows: simulated, confidential-node or confidential-pod.'
                type: string
              serving:
                description: Enforcers that serve, of those wanted.
                type: string
              policyDigest:
                description: The digest of the policy that every enforcer has confirmed.
                type: string
              auditKey:
                description: The public key that verifies checkpoints and receipts.
                type: string
              keys:
                description: The custody of the keys, the current generation, and those that still exist.
                type: object
                x-kubernetes-preserve-unknown-fields: true
              lastBackup:
                description: The newest backup that the schedule has made.
                type: object
                x-kubernetes-preserve-unknown-fields: true
              restoredFrom:
                description: The backup that the store was restored from.
                type: string
              primaries:
                description: On Redis Cluster, the pods that hold slots.
                type: array
                items:
                  type: string
              enforcers:
                description: The enforcers that have attested.
                type: array
                items:
                  type: object
                  required:
                  - name
                  properties:
                    name:
                      description: The pod.
                      type: string
                    ready:
                      description: Whether it serves.
                      type: boolean
                    tee:
                      description: The kind of its evidence.
                      type: string
                    measurement:
                      description: The launch measurement in its evidence.
                      type: string
              refusals:
                description: The latest requests for keys that were refused.
                type: array
                items:
                  type: object
                  required:
                  - reason
                  properties:
                    pod:
                      description: Who asked, if its token showed that.
                      type: string
                    reason:
                      description: The check that failed.
                      type: string
                    message:
                      description: What was expected, and what was found.
                      type: string
                    time:
                      description: When it first happened.
                      type: string
                      format: date-time
        x-kubernetes-validations:
        - rule: self.metadata.name.matches('^[a-z]([-a-z0-9]{0,48}[a-z0-9])?$')
          message: 'a store''s name becomes a Service''s: at most 50 lower-case letters, digits and -, a letter
            first'
