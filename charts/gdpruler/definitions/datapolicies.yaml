# Generated from the resource models by `make crds`. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: datapolicies.gdpruler.io
  labels:
    gdpruler.io/release: 0.3.0
spec:
  group: gdpruler.io
  scope: Namespaced
  names:
    kind: DataPolicy
    listKind: DataPolicyList
    plural: datapolicies
    singular: datapolicy
    shortNames:
    - dpol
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
    - name: Keys
      type: string
      jsonPath: .spec.keys
    - name: Mode
      type: string
      jsonPath: .spec.mode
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
        description: A class of keys, and the most that may be done with it.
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
            description: The keys and their policy.
            type: object
            required:
            - store
            - keys
            - owner
            - purposes
            properties:
              store:
                description: The CompliantStore that this belongs to.
                type: string
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                maxLength: 253
                x-kubernetes-validations:
                - rule: self == oldSelf
                  message: 'store cannot change: create another resource'
              keys:
                description: Redis globs, each with at most one {owner}.
                type: array
                minItems: 1
                maxItems: 256
                items:
                  type: string
                  minLength: 1
                  maxLength: 1024
              owner:
                description: How a record's owner is found.
                type: object
                required:
                - from
                properties:
                  from:
                    description: Where the owner's id is found. `value` reads any serialisation. With `none`, the
                      keys are no person's.
                    type: string
                    enum:
                    - key
                    - json
                    - hashField
                    - value
                    - writer
                    - none
                  path:
                    description: 'A JSON pointer into the value or the field. With `from: value` its steps may be
                      globs, and `**` stands for any number of steps.'
                    type: string
                    minLength: 1
                    maxLength: 1024
                  field:
                    description: The field of the hash, or of the stream's entry.
                    type: string
                    minLength: 1
                    maxLength: 1024
                  pattern:
                    description: A glob with one {owner}, for what is found. Omitted, all of that is the id.
                    type: string
                    minLength: 1
                    maxLength: 1024
                  format:
                    description: The shape of the id. It is then compared in its canonical form.
                    type: string
                    enum:
                    - int
                    - uuid
                    - email
                  when:
                    description: 'With `from: value`, the source applies only to documents that meet this.'
                    type: object
                    required:
                    - path
                    - in
                    properties:
                      path:
                        description: A JSON pointer into the same document. Its steps may be globs.
                        type: string
                        minLength: 1
                        maxLength: 1024
                      in:
                        description: The values that it may have there.
                        type: array
                        minItems: 1
                        maxItems: 1024
                        items:
                          type: string
                          maxLength: 1024
                  otherwise:
                    description: 'With `from: value`, further sources. They are tried in order if this one names
                      nobody.'
                    type: array
                    maxItems: 64
                    items:
                      type: object
                      required:
                      - from
                      properties:
                        from:
                          description: Where the id is found.
                          type: string
                          enum:
                          - json
                          - hashField
                          - value
                        path:
                          description: 'A JSON pointer into the value or the field. With `from: value` its steps
                            may be globs, and `**` stands for any number of steps.'
                          type: string
                          minLength: 1
                          maxLength: 1024
                        field:
                          description: The field of the hash, or of the stream's entry.
                          type: string
                          minLength: 1
                          maxLength: 1024
                        pattern:
                          description: A glob with one {owner}, for what is found. Omitted, all of that is the id.
                          type: string
                          minLength: 1
                          maxLength: 1024
                        format:
                          description: The shape of the id. It is then compared in its canonical form.
                          type: string
                          enum:
                          - int
                          - uuid
                          - email
                        when:
                          description: 'With `from: value`, the source applies only to documents that meet this.'
                          type: object
                          required:
                          - path
                          - in
                          properties:
                            path:
                              description: A JSON pointer into the same document. Its steps may be globs.
                              type: string
                              minLength: 1
                              maxLength: 1024
                            in:
                              description: The values that it may have there.
                              type: array
                              minItems: 1
                              maxItems: 1024
                              items:
                                type: string
                                maxLength: 1024
                x-kubernetes-validations:
                - rule: self.from in ['hashField', 'value'] || has(self.path) == (self.from == 'json')
                  message: 'from: json needs a path, and path needs from: json or hashField or value'
                - rule: self.from == 'value' || has(self.field) == (self.from == 'hashField')
                  message: 'from: hashField needs a field, and field needs from: hashField or value'
                - rule: self.from == 'value' || !(has(self.pattern) || has(self.when) || has(self.otherwise))
                  message: 'pattern, when and otherwise need from: value'
              coOwners:
                description: How the further people are found whom a record is about. Every match counts.
                type: array
                maxItems: 64
                items:
                  type: object
                  required:
                  - from
                  properties:
                    from:
                      description: Co-owners are named in the value.
                      type: string
                      enum:
                      - value
                    path:
                      description: 'A JSON pointer into the value or the field. With `from: value` its steps may
                        be globs, and `**` stands for any number of steps.'
                      type: string
                      minLength: 1
                      maxLength: 1024
                    field:
                      description: The field of the hash, or of the stream's entry.
                      type: string
                      minLength: 1
                      maxLength: 1024
                    pattern:
                      description: A glob with one {owner}, for what is found. Omitted, all of that is the id.
                      type: string
                      minLength: 1
                      maxLength: 1024
                    format:
                      description: The shape of the id. It is then compared in its canonical form.
                      type: string
                      enum:
                      - int
                      - uuid
                      - email
                    when:
                      description: 'With `from: value`, the source applies only to documents that meet this.'
                      type: object
                      required:
                      - path
                      - in
                      properties:
                        path:
                          description: A JSON pointer into the same document. Its steps may be globs.
                          type: string
                          minLength: 1
                          maxLength: 1024
                        in:
                          description: The values that it may have there.
                          type: array
                          minItems: 1
                          maxItems: 1024
                          items:
                            type: string
                            maxLength: 1024
                    otherwise:
                      description: 'With `from: value`, further sources. They are tried in order if this one names
                        nobody.'
                      type: array
                      maxItems: 64
                      items:
                        type: object
                        required:
                        - from
                        properties:
                          from:
                            description: Co-owners are named in the value.
                            type: string
                            enum:
                            - value
                          path:
                            description: 'A JSON pointer into the value or the field. With `from: value` its steps
                              may be globs, and `**` stands for any number of steps.'
                            type: string
                            minLength: 1
                            maxLength: 1024
                          field:
                            description: The field of the hash, or of the stream's entry.
                            type: string
                            minLength: 1
                            maxLength: 1024
                          pattern:
                            description: A glob with one {owner}, for what is found. Omitted, all of that is the
                              id.
                            type: string
                            minLength: 1
                            maxLength: 1024
                          format:
                            description: The shape of the id. It is then compared in its canonical form.
                            type: string
                            enum:
                            - int
                            - uuid
                            - email
                          when:
                            description: 'With `from: value`, the source applies only to documents that meet this.'
                            type: object
                            required:
                            - path
                            - in
                            properties:
                              path:
                                description: A JSON pointer into the same document. Its steps may be globs.
                                type: string
                                minLength: 1
                                maxLength: 1024
                              in:
                                description: The values that it may have there.
                                type: array
                                minItems: 1
                                maxItems: 1024
                                items:
                                  type: string
                                  maxLength: 1024
                    onErasure:
                      description: 'Whether such a co-owner''s erasure deletes the record. Default: Delete.'
                      type: string
                      enum:
                      - Delete
                      - Keep
              purposes:
                description: The most that these records may be used for.
                type: array
                items:
                  type: string
                  pattern: ^[A-Za-z0-9_-]+(\.[A-Za-z0-9_-]+)*$
                  maxLength: 253
              consentRequired:
                description: Purposes that count only while the owner lists or grants them.
                type: array
                items:
                  type: string
                  pattern: ^[A-Za-z0-9_-]+(\.[A-Za-z0-9_-]+)*$
                  maxLength: 253
              consentLifetime:
                description: How long a grant counts for the consentRequired purposes, unless it is made again.
                type: string
              share:
                description: DataProcessors that may read.
                type: array
                items:
                  type: string
                  pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                  maxLength: 253
              writers:
                description: DataProcessors that may also write and delete.
                type: array
                items:
                  type: string
                  pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                  maxLength: 253
              retention:
                description: How long a record is kept after its last write.
                x-kubernetes-int-or-string: true
                pattern: ^(0|([0-9]+(y|w|d|h|ms|m|s))+|P[0-9YMWDTHS]+)$
              maxAge:
                description: How long a record, or an item that has an owner, is kept after it was first stored
                  for that owner, however often it is rewritten.
                x-kubernetes-int-or-string: true
                pattern: ^(0|([0-9]+(y|w|d|h|ms|m|s))+|P[0-9YMWDTHS]+)$
              origin:
                description: Where the data comes from.
                type: string
                minLength: 1
                maxLength: 1024
              legalBasis:
                description: The legal basis, shown in exports and reports.
                type: string
                minLength: 1
                maxLength: 1024
              dataSubjects:
                description: The categories of people, such as customers, for the record of processing.
                type: array
                items:
                  type: string
                  minLength: 1
                  maxLength: 1024
              dataCategories:
                description: The categories of personal data, such as contact details.
                type: array
                items:
                  type: string
                  minLength: 1
                  maxLength: 1024
              transfers:
                description: Transfers to third countries.
                type: array
                items:
                  type: object
                  required:
                  - country
                  properties:
                    country:
                      description: The third country or international organisation.
                      type: string
                      minLength: 1
                      maxLength: 1024
                    recipient:
                      description: Who receives the data there.
                      type: string
                      minLength: 1
                      maxLength: 1024
                    safeguards:
                      description: What allows it, such as an adequacy decision or standard clauses.
                      type: string
                      minLength: 1
                      maxLength: 1024
              monitor:
                description: True logs every access, whatever an owner says.
                type: boolean
              encryption:
                description: True encrypts values, whatever an owner says.
                type: boolean
              mode:
                description: 'Audit lets purpose and sharing violations through and logs them as would-deny. Default:
                  Enforce.'
                type: string
                enum:
                - Enforce
                - Audit
                default: Enforce
              rules:
                description: Further conditions, in the rule language.
                type: array
                items:
                  type: string
                  minLength: 1
                  maxLength: 8192
              secretKeys:
                description: 'The key names are secrets: no log, report or console page shows them. Default: false.'
                type: boolean
              secretFields:
                description: Globs for the names of fields whose values no export shows, besides the usual names
                  of passwords, tokens and second factors. `[]` turns those off too, and `["*"]` covers whole values.
                type: array
                maxItems: 256
                items:
                  type: string
                  minLength: 1
                  maxLength: 1024
              identifiers:
                description: Globs for the names of fields, such as an address, whose values the search for their
                  owner looks for.
                type: array
                maxItems: 256
                items:
                  type: string
                  minLength: 1
                  maxLength: 1024
              scores:
                description: 'With Position the sorted sets are geo sets, and exports show coordinates. Default:
                  Number.'
                type: string
                enum:
                - Number
                - Position
              items:
                description: Gives each member, field, element or entry of a collection its own owner and age.
                type: object
                properties:
                  owner:
                    description: How an item's owner is found.
                    type: object
                    required:
                    - from
                    properties:
                      from:
                        description: '`name` is the member, field name or element. `json` looks into the element,
                          member or hash value, and `value` does so in any serialisation. `field` is for the entries
                          of streams, and `score` for sorted sets.'
                        type: string
                        enum:
                        - name
                        - json
                        - field
                        - value
                        - score
                      path:
                        description: 'A JSON pointer into the value or the field. With `from: value` its steps may
                          be globs, and `**` stands for any number of steps.'
                        type: string
                        minLength: 1
                        maxLength: 1024
                      field:
                        description: The field of the hash, or of the stream's entry.
                        type: string
                        minLength: 1
                        maxLength: 1024
                      pattern:
                        description: A glob with one {owner}, for what is found. Omitted, all of that is the id.
                        type: string
                        minLength: 1
                        maxLength: 1024
                      format:
                        description: The shape of the id. It is then compared in its canonical form.
                        type: string
                        enum:
                        - int
                        - uuid
                        - email
                      when:
                        description: 'With `from: value`, the source applies only to documents that meet this.'
                        type: object
                        required:
                        - path
                        - in
                        properties:
                          path:
                            description: A JSON pointer into the same document. Its steps may be globs.
                            type: string
                            minLength: 1
                            maxLength: 1024
                          in:
                            description: The values that it may have there.
                            type: array
                            minItems: 1
                            maxItems: 1024
                            items:
                              type: string
                              maxLength: 1024
                      otherwise:
                        description: 'With `from: value`, further sources. They are tried in order if this one names
                          nobody.'
                        type: array
                        maxItems: 64
                        items:
                          type: object
                          required:
                          - from
                          properties:
                            from:
                              description: '`name` is the member, field name or element. `json` looks into the element,
                                member or hash value, and `value` does so in any serialisation. `field` is for the
                                entries of streams, and `score` for sorted sets.'
                              type: string
                              enum:
                              - name
                              - json
                              - field
                              - value
                              - score
                            path:
                              description: 'A JSON pointer into the value or the field. With `from: value` its steps
                                may be globs, and `**` stands for any number of steps.'
                              type: string
                              minLength: 1
                              maxLength: 1024
                            field:
                              description: The field of the hash, or of the stream's entry.
                              type: string
                              minLength: 1
                              maxLength: 1024
                            pattern:
                              description: A glob with one {owner}, for what is found. Omitted, all of that is the
                                id.
                              type: string
                              minLength: 1
                              maxLength: 1024
                            format:
                              description: The shape of the id. It is then compared in its canonical form.
                              type: string
                              enum:
                              - int
                              - uuid
                              - email
                            when:
                              description: 'With `from: value`, the source applies only to documents that meet this.'
                              type: object
                              required:
                              - path
                              - in
                              properties:
                                path:
                                  description: A JSON pointer into the same document. Its steps may be globs.
                                  type: string
                                  minLength: 1
                                  maxLength: 1024
                                in:
                                  description: The values that it may have there.
                                  type: array
                                  minItems: 1
                                  maxItems: 1024
                                  items:
                                    type: string
                                    maxLength: 1024
                  retention:
                    description: How long an item is kept after its own last write.
                    x-kubernetes-int-or-string: true
                    pattern: ^(0|([0-9]+(y|w|d|h|ms|m|s))+|P[0-9YMWDTHS]+)$
                  joint:
                    description: 'Each item also belongs to the key''s owner, who may read, export and remove it.
                      Default: false.'
                    type: boolean
              hold:
                description: 'Art. 17(3): an erasure spares these records until their retention ends.'
                type: object
                required:
                - purposes
                - reason
                properties:
                  purposes:
                    description: What the data is still used for after an erasure.
                    type: array
                    minItems: 1
                    items:
                      type: string
                      pattern: ^[A-Za-z0-9_-]+(\.[A-Za-z0-9_-]+)*$
                      maxLength: 253
                  reason:
                    description: Why it must be kept. Receipts quote it.
                    type: string
                    minLength: 1
                    maxLength: 1024
              evictable:
                description: 'A cache: a full store drops the least recently used of these records before it refuses
                  a write. Default: false.'
                type: boolean
            x-kubernetes-validations:
            - rule: self.keys.all(pattern, pattern.contains('{owner}') == (self.owner.from == 'key'))
              message: 'owner.from: key needs {owner} in each pattern, and {owner} needs owner.from: key'
            - rule: '!has(self.hold) || has(self.retention)'
              message: a hold needs a retention, which ends it
            - rule: '!has(self.hold) || !has(self.maxAge) || string(self.maxAge) == ''0'''
              message: maxAge cannot stand beside a hold, which keeps the data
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
