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
        description: A Redis or RocksDB store, with the enforcers that check, encrypt and log each request to it.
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
                description: 'The database behind the enforcer. It cannot change. `gdpruler up` ignores this field,
                  and takes the engine from `--backend`. Default: redis.'
                type: string
                enum:
                - redis
                - rocksdb
                default: redis
                x-kubernetes-validations:
                - rule: self == oldSelf
                  message: 'engine cannot change: create another resource'
              shards:
                description: 'The number of shards among which the operator divides the keys. More than one needs
                  `engine: redis`, and makes the store a Redis Cluster for good. Default: 1.'
                type: integer
                minimum: 1
                maximum: 256
                default: 1
              replicas:
                description: 'The number of replicas that the operator runs for each shard. Any replica needs `engine:
                  redis`, and makes the store a Redis Cluster for good. Default: 0.'
                type: integer
                minimum: 0
                maximum: 5
                default: 0
              profile:
                description: 'The law whose rules decide each request. Default: gdpr.'
                type: string
                enum:
                - gdpr
                - ccpa
                - vcdpa
                default: gdpr
              indexes:
                description: 'The metadata that the enforcer indexes in memory. Indexes affect speed, and no result.
                  Default: ["owner", "purpose", "expiry"].'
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
                description: 'Lets a DataController send `FLUSHDB` and `FLUSHALL`. Default: false.'
                type: boolean
              allowFullExport:
                description: 'Lets a DataController copy every record out with `gdpruler export --everything`, including
                  restricted and held data that it may not read otherwise. Default: false.'
                type: boolean
              notifyKeyspaceEvents:
                description: The keyspace events to publish, written like Redis's `notify-keyspace-events`, such
                  as `Egx`. Unlike a value from `CONFIG SET`, this one outlasts a restart.
                type: string
              storage:
                description: On Kubernetes, the volumes that hold the records.
                type: object
                properties:
                  size:
                    description: 'The size of each pod''s data volume. You can raise it later if the storage class
                      allows that, but you cannot lower it. Default: 1Gi.'
                    x-kubernetes-int-or-string: true
                    pattern: ^[0-9]+(\.[0-9]+)?(k|[MGTP]|[KMGTP]i)?$
                  storageClassName:
                    description: The storage class of the data volumes. If omitted, the cluster's default applies.
                      It cannot change.
                    type: string
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    maxLength: 253
                    x-kubernetes-validations:
                    - rule: self == oldSelf
                      message: 'storageClassName cannot change: create another resource'
                  fsync:
                    description: 'When the store''s own Redis syncs its file to disk. `EverySecond` is faster than
                      `Always`, but a crash may then lose the last 2 seconds of writes. Default: Always.'
                    type: string
                    enum:
                    - Always
                    - EverySecond
              audit:
                description: The audit log, and the volumes that hold it.
                type: object
                properties:
                  size:
                    description: 'The size of each pod''s audit volume, which holds the audit log and the ledger.
                      Default: 1Gi.'
                    x-kubernetes-int-or-string: true
                    pattern: ^[0-9]+(\.[0-9]+)?(k|[MGTP]|[KMGTP]i)?$
                  storageClassName:
                    description: The storage class of the audit volumes. If omitted, the cluster's default applies.
                      It cannot change.
                    type: string
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    maxLength: 253
                    x-kubernetes-validations:
                    - rule: self == oldSelf
                      message: 'storageClassName cannot change: create another resource'
                  durability:
                    description: 'When log entries reach the disk. With `Batched`, a crash may lose the last 200
                      ms of entries. With `Strict`, each reply waits until its entry is on disk. Default: Batched.'
                    type: string
                    enum:
                    - Batched
                    - Strict
                  segmentSize:
                    description: 'The size at which the log closes its current file, or segment, and starts a new
                      one. Default: 16Mi.'
                    x-kubernetes-int-or-string: true
                    pattern: ^[0-9]+(\.[0-9]+)?(k|[MGTP]|[KMGTP]i)?$
                  retention:
                    description: 'How long segments of the log are kept, on the volume and in the archive. 0 keeps
                      them for ever. Default: 0.'
                    x-kubernetes-int-or-string: true
                    pattern: ^(0|([0-9]+(y|w|d|h|ms|m|s))+|P[0-9YMWDTHS]+)$
                  compressionLevel:
                    description: 'The Zstandard level with which new entries are compressed. 0 turns compression
                      off. Default: 1.'
                    type: integer
                    minimum: 0
                    maximum: 9
                  archive:
                    description: Where closed segments are copied. The enforcer can then remove them from the volume,
                      so that the volume does not fill.
                    type: object
                    properties:
                      s3:
                        description: A bucket of Amazon S3, or of a server with the same API. Give exactly one of
                          `s3`, `gcs`, `azure` and `path`.
                        type: object
                        required:
                        - bucket
                        properties:
                          prefix:
                            description: The folder within the bucket.
                            type: string
                            maxLength: 256
                          secretRef:
                            description: The Secret with the bucket's credentials. If omitted, the enforcer uses
                              its pod's workload identity or its environment variables.
                            type: object
                            required:
                            - name
                            properties:
                              name:
                                description: The name of a Secret in the store's namespace. It holds the bucket's
                                  credentials, and may also hold the server's CA as `ca.crt`.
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
                            description: The bucket's region. If omitted, it is the variable `AWS_REGION`, or else
                              `us-east-1`.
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
                            description: Whether each write carries a SHA-256 checksum, which Object Lock needs.
                              If omitted, writes carry one unless the server refuses it.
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
                            description: The Secret with the bucket's credentials. If omitted, the enforcer uses
                              its pod's workload identity or its environment variables.
                            type: object
                            required:
                            - name
                            properties:
                              name:
                                description: The name of a Secret in the store's namespace. It holds the bucket's
                                  credentials, and may also hold the server's CA as `ca.crt`.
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
                            description: The Secret with the bucket's credentials. If omitted, the enforcer uses
                              its pod's workload identity or its environment variables.
                            type: object
                            required:
                            - name
                            properties:
                              name:
                                description: The name of a Secret in the store's namespace. It holds the bucket's
                                  credentials, and may also hold the server's CA as `ca.crt`.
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
                            description: The account's URL for blobs. If omitted, the account is in Azure's public
                              cloud.
                            type: string
                            minLength: 1
                            maxLength: 1024
                      path:
                        description: The absolute path of a folder that exists, on another volume than the store's
                          own. On Kubernetes, only the log's archive can be a folder.
                        type: string
                        minLength: 1
                        maxLength: 1024
                      claimName:
                        description: On Kubernetes, the PersistentVolumeClaim to mount at `path`.
                        type: string
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        maxLength: 253
              confidential:
                description: What an enforcer must prove about its hardware before the operator gives it the store's
                  keys. On Kubernetes, `confidential.tee` is required.
                type: object
                properties:
                  tee:
                    description: The kind of confidential hardware whose evidence an enforcer must show. It is required
                      on Kubernetes. `simulated` proves nothing, and needs the chart's `allowSimulated`.
                    type: string
                    enum:
                    - sev-snp
                    - azure-snp
                    - tdx
                    - simulated
                  platform:
                    description: A preset that selects this cloud's confidential nodes, and gives the pod their
                      attestation device. `coco` is refused, because Confidential Containers would lose the store's
                      volumes.
                    type: string
                    enum:
                    - gke
                    - aks
                    - eks
                    - coco
                  nodeSelector:
                    description: The labels that select the confidential nodes. They replace those of the `platform`.
                    type: object
                    additionalProperties:
                      type: string
                  tolerations:
                    description: Tolerations for the taints of the confidential nodes.
                    type: array
                    items:
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                  runtimeClassName:
                    description: The name of the pods' RuntimeClass.
                    type: string
                  deviceResource:
                    description: The resource through which a device plugin gives the pod its attestation device,
                      such as `amd.com/sev-snp`. The pod then needs no privileged container.
                    type: string
                  runAsRoot:
                    description: Runs the enforcer as user 0 with no capabilities, for a device that only root may
                      open. If omitted, it is true only for `gke` with `sev-snp`.
                    type: boolean
                  initData:
                    description: The init-data for Confidential Containers, gzipped and in base64. It becomes an
                      annotation of the pods.
                    type: string
                  measurements:
                    description: The launch measurements to accept, in hex. On TDX these are values of MRTD. With
                      an empty list, no enforcer on real hardware gets the keys.
                    type: array
                    items:
                      type: string
                      pattern: ^[0-9a-fA-F]{96}$
                  hostData:
                    description: The values of host data to accept, in hex. On TDX these are values of MRCONFIGID.
                      For a confidential pod, the value is the digest of its init-data.
                    type: array
                    items:
                      type: string
                      pattern: ^[0-9a-fA-F]{64}([0-9a-fA-F]{32})?$
                  idKeyDigests:
                    description: On SEV-SNP, the digests of the ID keys that may have signed the virtual machine's
                      launch.
                    type: array
                    items:
                      type: string
                      pattern: ^[0-9a-fA-F]{96}$
                  vmpl:
                    description: 'On SEV-SNP, the privilege level (VMPL) that a report must state. Default: 0.'
                    type: integer
                    minimum: 0
                    maximum: 3
                  minTcb:
                    description: On SEV-SNP, the lowest firmware versions to accept for each line of processors.
                      An enforcer on a line that is not listed gets no keys.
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
                          description: The line of AMD processors that these versions apply to. Bergamo and Siena
                            count as Genoa.
                          type: string
                          enum:
                          - Milan
                          - Genoa
                          - Turin
                        bootloader:
                          description: The lowest version of the bootloader to accept.
                          type: integer
                          minimum: 0
                          maximum: 255
                        tee:
                          description: The lowest version of the secure processor's operating system to accept.
                          type: integer
                          minimum: 0
                          maximum: 255
                        snp:
                          description: The lowest version of the SNP firmware to accept.
                          type: integer
                          minimum: 0
                          maximum: 255
                        microcode:
                          description: The lowest patch level of the microcode to accept.
                          type: integer
                          minimum: 0
                          maximum: 255
                        fmc:
                          description: The lowest version of the FMC firmware to accept. Turin needs it, and no
                            other line has it.
                          type: integer
                          minimum: 0
                          maximum: 255
                  requiredMitigations:
                    description: 'On SEV-SNP, the bits that must be set in a report''s mitigation vectors. Any value
                      but 0 needs reports of version 5. Default: 0.'
                    type: integer
                    minimum: 0
                  allowSmt:
                    description: 'Whether to accept a host that has simultaneous multithreading (SMT) on. Default:
                      true.'
                    type: boolean
                  requiredPlatformFlags:
                    description: On SEV-SNP, the features that the host must have on.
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
                    description: The cloud providers to accept, where a report is signed with a provider's key (VLEK).
                      Write each name as the key's certificate has it.
                    type: array
                    items:
                      type: string
                      minLength: 1
                      maxLength: 1024
                  registers:
                    description: 'The values to accept in the registers that measure the boot: PCRs on `azure-snp`,
                      and RTMRs on `tdx`.'
                    type: array
                    items:
                      type: object
                      required:
                      - index
                      - values
                      properties:
                        index:
                          description: 'The number of the register: a PCR on `azure-snp`, or an RTMR on `tdx`.'
                          type: integer
                          minimum: 0
                          maximum: 23
                        values:
                          description: The digests, in hex, that the register may hold.
                          type: array
                          minItems: 1
                          items:
                            type: string
                            pattern: ^[0-9a-fA-F]{64}([0-9a-fA-F]{32})?$
                  tcbStatuses:
                    description: 'On TDX, Intel''s ratings of the host''s firmware (TCB statuses) to accept. Default:
                      ["UpToDate"].'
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
                    description: 'How often each enforcer must show fresh evidence. The shortest time is 5s. Default:
                      1h.'
                    x-kubernetes-int-or-string: true
                    pattern: ^(0|([0-9]+(y|w|d|h|ms|m|s))+|P[0-9YMWDTHS]+)$
              keys:
                description: On Kubernetes, who holds the store's keys, and when they are rotated.
                type: object
                properties:
                  custody:
                    description: 'Who holds the store''s root key. With `Cluster` it is in a Secret. With `Owner`
                      that Secret opens only with the controller''s private key. It cannot change. Default: Cluster.'
                    type: string
                    enum:
                    - Cluster
                    - Owner
                  controllerKey:
                    description: The controller's Ed25519 public key in PEM, as `gdpruler keygen` prints it. Give
                      it if, and only if, `custody` is `Owner`. It cannot change.
                    type: string
                    minLength: 1
                    maxLength: 1024
                    x-kubernetes-validations:
                    - rule: self == oldSelf
                      message: 'keys.controllerKey cannot change: create another resource'
                  generation:
                    description: 'The number of the key that encrypts the records. Raise it to have them encrypted
                      under a new key. It cannot go down. Default: 1.'
                    type: integer
                    minimum: 1
                    maximum: 65535
                  retireBelow:
                    description: 'Key generations below this number are destroyed as soon as no record uses them.
                      Backups that need such a generation become unreadable. Default: 1.'
                    type: integer
                    minimum: 1
                    maximum: 65535
                x-kubernetes-validations:
                - rule: self.?retireBelow.orValue(1) <= self.?generation.orValue(1)
                  message: retireBelow cannot be above generation
              oidc:
                description: The OpenID Connect issuer through which data owners sign in. They then need no DataOwner.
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
                    description: The value that a token must have in its claim `aud`, or in `client_id` if it has
                      no `aud`. It is usually the client's id.
                    type: string
                    minLength: 1
                    maxLength: 1024
                  clientId:
                    description: The console's client id at the issuer. If omitted, it is the `audience`.
                    type: string
                    minLength: 1
                    maxLength: 1024
                  clientSecretRef:
                    description: The Secret that holds the console's client secret. If omitted, the console is a
                      public client.
                    type: object
                    required:
                    - name
                    properties:
                      name:
                        description: The name of a Secret in the store's namespace. On Kubernetes, the Secret needs
                          the annotation `gdpruler.io/issuer` with the issuer's URL.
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
                  ownerClaim:
                    description: 'The claim that holds the owner''s id, as that id appears in keys and values. Default:
                      sub.'
                    type: string
                    minLength: 1
                    maxLength: 1024
              contacts:
                description: Whom the record of processing and people's exports name as responsible.
                type: object
                properties:
                  controller:
                    description: The name and address of the organisation that is responsible for the data.
                    type: string
                    minLength: 1
                    maxLength: 1024
                  representative:
                    description: The name and address of that organisation's representative in the EU (Art. 27).
                    type: string
                    minLength: 1
                    maxLength: 1024
                  dataProtectionOfficer:
                    description: How to reach the organisation's data protection officer.
                    type: string
                    minLength: 1
                    maxLength: 1024
              limits:
                description: Limits on values, connections and memory.
                type: object
                properties:
                  maxValueBytes:
                    description: 'The largest string, or element of a collection, that a client may write, in bytes.
                      Default: 16777216.'
                    type: integer
                    minimum: 1
                    maximum: 524288000
                  maxConnections:
                    description: 'The most client connections that one enforcer accepts. Default: 10000.'
                    type: integer
                    minimum: 1
                  cacheBytes:
                    description: How many bytes of decrypted records each enforcer keeps in memory. It affects speed,
                      and no result. If omitted, it is 256 MiB, or less under a low memory limit.
                    type: integer
                    minimum: 0
                  memoryBytes:
                    description: How many bytes of memory each enforcer may use in all. If omitted, its container's
                      memory limit applies.
                    type: integer
                    minimum: 134217728
              maxPolicyAge:
                description: 'If an enforcer has not heard from the operator for this long, it refuses all DataProcessors,
                  since its policy may be out of date. It keeps serving all other entities. 0 is no limit. Default:
                  0.'
                x-kubernetes-int-or-string: true
                pattern: ^(0|([0-9]+(y|w|d|h|ms|m|s))+|P[0-9YMWDTHS]+)$
              erasure:
                description: What happens after an erasure.
                type: object
                properties:
                  purgeWithin:
                    description: 'Erased data is gone for clients at once, but its bytes linger in the engine''s
                      files. This says how soon after the erasure they are purged from those files. Default: 1h.'
                    x-kubernetes-int-or-string: true
                    pattern: ^(0|([0-9]+(y|w|d|h|ms|m|s))+|P[0-9YMWDTHS]+)$
                  purge:
                    description: '`Rewrite` has the engine and its replicas rewrite their files. `Provider` is for
                      a managed Redis that refuses this: the files are left to the provider, and the enforcer only
                      waits until the replicas have the deletions. Default: Rewrite.'
                    type: string
                    enum:
                    - Rewrite
                    - Provider
                  blockFor:
                    description: 'How long the store refuses new data about a person after their erasure, unless
                      the request gives its own time. 0 refuses nothing. Default: 0.'
                    x-kubernetes-int-or-string: true
                    pattern: ^(0|([0-9]+(y|w|d|h|ms|m|s))+|P[0-9YMWDTHS]+)$
                  reattributionGrace:
                    description: 'An edit of a DataPolicy can give stored data another owner. For this long, such
                      an edit destroys no data, so that you can still revert a mistake. Default: 7d.'
                    x-kubernetes-int-or-string: true
                    pattern: ^(0|([0-9]+(y|w|d|h|ms|m|s))+|P[0-9YMWDTHS]+)$
              backup:
                description: Where backups are stored, and when they are made.
                type: object
                required:
                - to
                properties:
                  to:
                    description: Where backups are stored. This covers scheduled backups, those of `gdpruler backup`,
                      and each Backup that has no `to` of its own.
                    type: object
                    properties:
                      s3:
                        description: A bucket of Amazon S3, or of a server with the same API. Give exactly one of
                          `s3`, `gcs`, `azure` and `path`.
                        type: object
                        required:
                        - bucket
                        properties:
                          prefix:
                            description: The folder within the bucket.
                            type: string
                            maxLength: 256
                          secretRef:
                            description: The Secret with the bucket's credentials. If omitted, the enforcer uses
                              its pod's workload identity or its environment variables.
                            type: object
                            required:
                            - name
                            properties:
                              name:
                                description: The name of a Secret in the store's namespace. It holds the bucket's
                                  credentials, and may also hold the server's CA as `ca.crt`.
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
                            description: The bucket's region. If omitted, it is the variable `AWS_REGION`, or else
                              `us-east-1`.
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
                            description: Whether each write carries a SHA-256 checksum, which Object Lock needs.
                              If omitted, writes carry one unless the server refuses it.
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
                            description: The Secret with the bucket's credentials. If omitted, the enforcer uses
                              its pod's workload identity or its environment variables.
                            type: object
                            required:
                            - name
                            properties:
                              name:
                                description: The name of a Secret in the store's namespace. It holds the bucket's
                                  credentials, and may also hold the server's CA as `ca.crt`.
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
                            description: The Secret with the bucket's credentials. If omitted, the enforcer uses
                              its pod's workload identity or its environment variables.
                            type: object
                            required:
                            - name
                            properties:
                              name:
                                description: The name of a Secret in the store's namespace. It holds the bucket's
                                  credentials, and may also hold the server's CA as `ca.crt`.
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
                            description: The account's URL for blobs. If omitted, the account is in Azure's public
                              cloud.
                            type: string
                            minLength: 1
                            maxLength: 1024
                      path:
                        description: The absolute path of a folder that exists, on another volume than the store's
                          own. On Kubernetes, only the log's archive can be a folder.
                        type: string
                        minLength: 1
                        maxLength: 1024
                  schedule:
                    description: When to make a backup, as a cron expression in UTC, such as `0 2 * * *` or `@daily`.
                      If omitted, backups are made only on request.
                    type: string
                    minLength: 1
                    maxLength: 1024
                  keep:
                    description: 'How many scheduled backups to keep. The store deletes older scheduled backups,
                      and never deletes a backup that was made on request. Default: 7.'
                    type: integer
                    minimum: 1
              restoreFrom:
                description: A backup from which a new store takes its data. The store needs the keys of the store
                  that made the backup. You cannot add this field to a store that exists.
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
                  backup:
                    description: The name of the backup to restore. If omitted, the newest backup is restored.
                    type: string
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    maxLength: 253
                  rehearsal:
                    description: 'Set this for a trial restore while the real store still runs. The new store then
                      makes no backups, and writes none of its erasures to the real store''s backups. Default: false.'
                    type: boolean
              external:
                description: On Kubernetes, a Redis of your own to use as the engine. It needs one shard and no
                  replicas. You cannot add or remove this field later.
                type: object
                properties:
                  host:
                    description: The DNS name or the IP address of your Redis. Give this or `sentinel`, not both.
                    type: string
                    minLength: 1
                    maxLength: 1024
                  sentinel:
                    description: The sentinels to ask for the primary's address, in place of `host` and `port`.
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
                        description: The ACL user with which to sign in to the sentinels. If omitted, it is the
                          default user.
                        type: string
                        minLength: 1
                        maxLength: 1024
                      passwordSecretRef:
                        description: The Secret that holds the sentinels' password.
                        type: object
                        required:
                        - name
                        - key
                        properties:
                          name:
                            description: The name of a Secret in the store's namespace.
                            type: string
                            pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                            maxLength: 253
                          key:
                            description: The key under which the Secret holds the value.
                            type: string
                            minLength: 1
                            maxLength: 1024
                  port:
                    description: 'The port of the Redis at `host`. Default: 6379.'
                    type: integer
                    minimum: 1
                    maximum: 65535
                  tls:
                    description: 'Whether the enforcer connects to Redis over TLS. Default: true.'
                    type: boolean
                  username:
                    description: The ACL user with which to sign in to Redis. If omitted, it is the default user.
                    type: string
                    minLength: 1
                    maxLength: 1024
                  passwordSecretRef:
                    description: The Secret that holds the password or the access token for Redis. A new value in
                      the Secret needs no restart.
                    type: object
                    required:
                    - name
                    - key
                    properties:
                      name:
                        description: The name of a Secret in the store's namespace.
                        type: string
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        maxLength: 253
                      key:
                        description: The key under which the Secret holds the value.
                        type: string
                        minLength: 1
                        maxLength: 1024
                  caSecretRef:
                    description: The Secret that holds the CA certificates, in PEM, with which to verify Redis.
                      If omitted, the system's CAs apply.
                    type: object
                    required:
                    - name
                    - key
                    properties:
                      name:
                        description: The name of a Secret in the store's namespace.
                        type: string
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                        maxLength: 253
                      key:
                        description: The key under which the Secret holds the value.
                        type: string
                        minLength: 1
                        maxLength: 1024
                x-kubernetes-validations:
                - rule: has(self.host) != has(self.sentinel)
                  message: give either host or sentinel
              tls:
                description: On Kubernetes, TLS on the Redis port and the HTTP port.
                type: object
                properties:
                  enabled:
                    description: 'Whether the Redis port and the HTTP port use TLS. Changing it restarts the pods.
                      Default: true.'
                    type: boolean
                  extraNames:
                    description: Further DNS names and IP addresses for the enforcers' certificates, such as those
                      of a load balancer.
                    type: array
                    items:
                      type: string
                      minLength: 1
                      maxLength: 1024
                  certificateLifetime:
                    description: 'How long an enforcer''s certificate is valid, from 10s to 825d. It is renewed
                      after a third of this time. Default: 30d.'
                    x-kubernetes-int-or-string: true
                    pattern: ^(0|([0-9]+(y|w|d|h|ms|m|s))+|P[0-9YMWDTHS]+)$
                  clientAuthorities:
                    description: Further issuers of client certificates to accept besides the store's CA, as certificates
                      in PEM. You can also list a client's self-signed certificate.
                    type: string
              pod:
                description: On Kubernetes, the pods' images, resources and scheduling.
                type: object
                properties:
                  enforcer:
                    description: The image and the resources of the enforcer's container.
                    type: object
                    properties:
                      image:
                        description: The container's image. If omitted, the chart names it. The enforcer's image
                          is given the store's keys, so use only one that you trust.
                        type: string
                        minLength: 1
                        maxLength: 1024
                      resources:
                        description: The container's requests and limits. They replace all of the defaults, which
                          limit a new store's enforcer to 2Gi of memory and its Redis to 1Gi.
                        type: object
                        x-kubernetes-preserve-unknown-fields: true
                  redis:
                    description: The image and the resources of Redis's container.
                    type: object
                    properties:
                      image:
                        description: The container's image. If omitted, the chart names it. The enforcer's image
                          is given the store's keys, so use only one that you trust.
                        type: string
                        minLength: 1
                        maxLength: 1024
                      resources:
                        description: The container's requests and limits. They replace all of the defaults, which
                          limit a new store's enforcer to 2Gi of memory and its Redis to 1Gi.
                        type: object
                        x-kubernetes-preserve-unknown-fields: true
                  imagePullSecrets:
                    description: The names of Secrets for pulling the images. They replace the chart's `imagePullSecrets`.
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
                    description: Further annotations for the pods.
                    type: object
                    additionalProperties:
                      type: string
                  serviceAccountAnnotations:
                    description: Annotations for the pods' ServiceAccount, such as those for a cloud's workload
                      identity. Changing them restarts the pods.
                    type: object
                    additionalProperties:
                      type: string
                  nodeSelector:
                    description: Labels that a node must have, besides those that `confidential` asks for.
                    type: object
                    additionalProperties:
                      type: string
                  tolerations:
                    description: The pods' tolerations.
                    type: array
                    items:
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                  affinity:
                    description: The pods' affinity.
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                  topologySpreadConstraints:
                    description: The pods' spread constraints. If omitted, the pods of a sharded store are spread
                      over nodes and zones where that is possible.
                    type: array
                    items:
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                  priorityClassName:
                    description: The name of the pods' PriorityClass.
                    type: string
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    maxLength: 253
                  securityContext:
                    description: The pods' security context. It replaces the whole default, which runs them as user
                      and group 65532.
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
              service:
                description: On Kubernetes, the Service through which clients reach the store.
                type: object
                properties:
                  type:
                    description: 'The type of the store''s Service, which has both the Redis port and the HTTP port.
                      Default: ClusterIP.'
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
                description: On Kubernetes, who may connect to the store's pods.
                type: object
                properties:
                  enabled:
                    description: 'Whether the operator creates a NetworkPolicy for the store''s pods. Default: true.'
                    type: boolean
                  allowFrom:
                    description: Who may reach the Redis port and the HTTP port, written like the `from` of a NetworkPolicy.
                      If omitted, everyone may. With an empty list, nobody may.
                    type: array
                    items:
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
              deletionPolicy:
                description: 'What happens to the volumes and the keys when this resource is deleted on Kubernetes.
                  `Retain` keeps them. `Delete` destroys them. Default: Retain.'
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
              endpoint:
                description: The URL for Redis clients, without a user or a token.
                type: string
              protection:
                description: 'The weakest protection that any enforcer has proved: `simulated`, `confidential-node`
                  or `confidential-pod`.'
                type: string
              serving:
                description: How many enforcers serve, out of how many should, such as `5/6`.
                type: string
              policyDigest:
                description: A hash of the manifests that every enforcer has confirmed.
                type: string
              auditKey:
                description: The public key that verifies the audit log and erasure receipts.
                type: string
              keys:
                description: 'The state of the keys: their `custody`, the current `generation`, and in `held` all
                  generations that still exist. Under Owner custody, `sealed` is true while the operator lacks the
                  keys.'
                type: object
                x-kubernetes-preserve-unknown-fields: true
              lastBackup:
                description: The newest scheduled backup. It has a `name`, and the same fields as the status of
                  a Backup.
                type: object
                x-kubernetes-preserve-unknown-fields: true
              restoredFrom:
                description: The name of the backup that the store was restored from.
                type: string
              primaries:
                description: In a sharded store, the pods that are their shard's primary.
                type: array
                items:
                  type: string
              enforcers:
                description: The enforcers whose evidence the operator has accepted.
                type: array
                items:
                  type: object
                  required:
                  - name
                  properties:
                    name:
                      description: The name of the enforcer's pod.
                      type: string
                    ready:
                      description: Whether the enforcer serves requests.
                      type: boolean
                    tee:
                      description: The kind of hardware that the enforcer's evidence comes from.
                      type: string
                    measurement:
                      description: The launch measurement in the enforcer's evidence.
                      type: string
              refusals:
                description: The last five requests for the store's keys that the operator has refused.
                type: array
                items:
                  type: object
                  required:
                  - reason
                  properties:
                    pod:
                      description: The pod that asked, if its token was valid.
                      type: string
                    reason:
                      description: The name of the check that failed.
                      type: string
                    message:
                      description: What the check expected, and what it found.
                      type: string
                    time:
                      description: When this refusal first happened.
                      type: string
                      format: date-time
        x-kubernetes-validations:
        - rule: self.metadata.name.matches('^[a-z]([-a-z0-9]{0,48}[a-z0-9])?$')
          message: 'a store''s name becomes a Service''s: at most 50 lower-case letters, digits and -, a letter
            first'
