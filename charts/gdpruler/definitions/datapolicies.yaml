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
        description: Whose data a set of keys holds, what it may be used for, who may read it, and how long it is
          kept.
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
                description: The name of the CompliantStore that this resource belongs to. It cannot change.
                type: string
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                maxLength: 253
                x-kubernetes-validations:
                - rule: self == oldSelf
                  message: 'store cannot change: create another resource'
              keys:
                description: 'The keys that this DataPolicy covers, as Redis globs. With `owner.from: key`, each
                  glob has one `{owner}`, which marks the owner''s id.'
                type: array
                minItems: 1
                maxItems: 256
                items:
                  type: string
                  minLength: 1
                  maxLength: 1024
              owner:
                description: Where the id of a record's owner is found. The owner is the person whom the record
                  is about.
                type: object
                required:
                - from
                properties:
                  from:
                    description: Where the id is found. `key` takes it from the key's name. `value` finds it in
                      a value of any known format, and `json` and `hashField` do so for JSON and plain text only.
                      `writer` takes the owner who writes the record. `none` is for keys that belong to no person.
                    type: string
                    enum:
                    - key
                    - json
                    - hashField
                    - value
                    - writer
                    - none
                  path:
                    description: 'A JSON pointer to the id within the value or the `field`, such as `/user/id`.
                      With `from: value`, a step may be a glob, and `**` stands for any number of steps.'
                    type: string
                    minLength: 1
                    maxLength: 1024
                  field:
                    description: The field of the hash, or of the stream's entry, that holds the id.
                    type: string
                    minLength: 1
                    maxLength: 1024
                  pattern:
                    description: A glob with one `{owner}` that picks the id out of the text that was found, such
                      as `user:{owner}`. If omitted, the whole text is the id.
                    type: string
                    minLength: 1
                    maxLength: 1024
                  format:
                    description: The shape that an id must have. Two spellings of one id then name the same person,
                      such as `007` and `7` for `int`.
                    type: string
                    enum:
                    - int
                    - uuid
                    - email
                  when:
                    description: 'With `from: value`, a condition that a value must meet for this source to apply.'
                    type: object
                    required:
                    - path
                    - in
                    properties:
                      path:
                        description: A JSON pointer to a place in the same value, such as `/type`. Its steps may
                          be globs.
                        type: string
                        minLength: 1
                        maxLength: 1024
                      in:
                        description: The source applies only if one of these values stands at `path`.
                        type: array
                        minItems: 1
                        maxItems: 1024
                        items:
                          type: string
                          maxLength: 1024
                  otherwise:
                    description: 'With `from: value`, further sources to try, in order, if this source finds no
                      id.'
                    type: array
                    maxItems: 64
                    items:
                      type: object
                      required:
                      - from
                      properties:
                        from:
                          description: Where the id is found. The choices mean the same as for the DataPolicy's
                            `owner`.
                          type: string
                          enum:
                          - json
                          - hashField
                          - value
                        path:
                          description: 'A JSON pointer to the id within the value or the `field`, such as `/user/id`.
                            With `from: value`, a step may be a glob, and `**` stands for any number of steps.'
                          type: string
                          minLength: 1
                          maxLength: 1024
                        field:
                          description: The field of the hash, or of the stream's entry, that holds the id.
                          type: string
                          minLength: 1
                          maxLength: 1024
                        pattern:
                          description: A glob with one `{owner}` that picks the id out of the text that was found,
                            such as `user:{owner}`. If omitted, the whole text is the id.
                          type: string
                          minLength: 1
                          maxLength: 1024
                        format:
                          description: The shape that an id must have. Two spellings of one id then name the same
                            person, such as `007` and `7` for `int`.
                          type: string
                          enum:
                          - int
                          - uuid
                          - email
                        when:
                          description: 'With `from: value`, a condition that a value must meet for this source to
                            apply.'
                          type: object
                          required:
                          - path
                          - in
                          properties:
                            path:
                              description: A JSON pointer to a place in the same value, such as `/type`. Its steps
                                may be globs.
                              type: string
                              minLength: 1
                              maxLength: 1024
                            in:
                              description: The source applies only if one of these values stands at `path`.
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
                description: Where the ids of further people are found whom a record is about, such as a message's
                  recipient. Every id that is found names a co-owner.
                type: array
                maxItems: 64
                items:
                  type: object
                  required:
                  - from
                  properties:
                    from:
                      description: Where the ids are found. Co-owners are always found in the value.
                      type: string
                      enum:
                      - value
                    path:
                      description: 'A JSON pointer to the id within the value or the `field`, such as `/user/id`.
                        With `from: value`, a step may be a glob, and `**` stands for any number of steps.'
                      type: string
                      minLength: 1
                      maxLength: 1024
                    field:
                      description: The field of the hash, or of the stream's entry, that holds the id.
                      type: string
                      minLength: 1
                      maxLength: 1024
                    pattern:
                      description: A glob with one `{owner}` that picks the id out of the text that was found, such
                        as `user:{owner}`. If omitted, the whole text is the id.
                      type: string
                      minLength: 1
                      maxLength: 1024
                    format:
                      description: The shape that an id must have. Two spellings of one id then name the same person,
                        such as `007` and `7` for `int`.
                      type: string
                      enum:
                      - int
                      - uuid
                      - email
                    when:
                      description: 'With `from: value`, a condition that a value must meet for this source to apply.'
                      type: object
                      required:
                      - path
                      - in
                      properties:
                        path:
                          description: A JSON pointer to a place in the same value, such as `/type`. Its steps may
                            be globs.
                          type: string
                          minLength: 1
                          maxLength: 1024
                        in:
                          description: The source applies only if one of these values stands at `path`.
                          type: array
                          minItems: 1
                          maxItems: 1024
                          items:
                            type: string
                            maxLength: 1024
                    otherwise:
                      description: 'With `from: value`, further sources to try, in order, if this source finds no
                        id.'
                      type: array
                      maxItems: 64
                      items:
                        type: object
                        required:
                        - from
                        properties:
                          from:
                            description: Where the ids are found. Co-owners are always found in the value.
                            type: string
                            enum:
                            - value
                          path:
                            description: 'A JSON pointer to the id within the value or the `field`, such as `/user/id`.
                              With `from: value`, a step may be a glob, and `**` stands for any number of steps.'
                            type: string
                            minLength: 1
                            maxLength: 1024
                          field:
                            description: The field of the hash, or of the stream's entry, that holds the id.
                            type: string
                            minLength: 1
                            maxLength: 1024
                          pattern:
                            description: A glob with one `{owner}` that picks the id out of the text that was found,
                              such as `user:{owner}`. If omitted, the whole text is the id.
                            type: string
                            minLength: 1
                            maxLength: 1024
                          format:
                            description: The shape that an id must have. Two spellings of one id then name the same
                              person, such as `007` and `7` for `int`.
                            type: string
                            enum:
                            - int
                            - uuid
                            - email
                          when:
                            description: 'With `from: value`, a condition that a value must meet for this source
                              to apply.'
                            type: object
                            required:
                            - path
                            - in
                            properties:
                              path:
                                description: A JSON pointer to a place in the same value, such as `/type`. Its steps
                                  may be globs.
                                type: string
                                minLength: 1
                                maxLength: 1024
                              in:
                                description: The source applies only if one of these values stands at `path`.
                                type: array
                                minItems: 1
                                maxItems: 1024
                                items:
                                  type: string
                                  maxLength: 1024
                    onErasure:
                      description: 'What happens to the record when a co-owner from this source is erased. `Delete`
                        deletes the record. `Keep` keeps it for the other people that it is about. Default: Delete.'
                      type: string
                      enum:
                      - Delete
                      - Keep
              purposes:
                description: The purposes for which these records may be used. An owner can narrow this list, and
                  cannot add to it.
                type: array
                items:
                  type: string
                  pattern: ^[A-Za-z0-9_-]+(\.[A-Za-z0-9_-]+)*$
                  maxLength: 253
              consentRequired:
                description: The purposes that need the owner's consent. Such a purpose is allowed only while the
                  owner's DataOwner lists it, or the owner has granted it.
                type: array
                items:
                  type: string
                  pattern: ^[A-Za-z0-9_-]+(\.[A-Za-z0-9_-]+)*$
                  maxLength: 253
              consentLifetime:
                description: How long a consent to a purpose in `consentRequired` lasts. After that the owner must
                  grant it again. If omitted, consent does not expire.
                x-kubernetes-int-or-string: true
                pattern: ^(0|([0-9]+(y|w|d|h|ms|m|s))+|P[0-9YMWDTHS]+)$
              share:
                description: The DataProcessors that may read these records. An owner can narrow this list.
                type: array
                items:
                  type: string
                  pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                  maxLength: 253
              writers:
                description: The DataProcessors that may write and delete these records.
                type: array
                items:
                  type: string
                  pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                  maxLength: 253
              retention:
                description: How long a record is kept after its last write. If omitted or 0, the DataPolicy sets
                  no limit.
                x-kubernetes-int-or-string: true
                pattern: ^(0|([0-9]+(y|w|d|h|ms|m|s))+|P[0-9YMWDTHS]+)$
              maxAge:
                description: How long a record is kept after it was first stored for its owner, however often it
                  is rewritten. It also applies to each item that has an owner. It cannot be combined with `hold`.
                x-kubernetes-int-or-string: true
                pattern: ^(0|([0-9]+(y|w|d|h|ms|m|s))+|P[0-9YMWDTHS]+)$
              origin:
                description: Where the data comes from, such as a sign-up form. Exports and reports show it.
                type: string
                minLength: 1
                maxLength: 1024
              legalBasis:
                description: The legal basis of the processing (Art. 6), such as `contract`. Exports and reports
                  show it.
                type: string
                minLength: 1
                maxLength: 1024
              dataSubjects:
                description: The categories of people, such as customers. The record of processing (Art. 30) shows
                  them.
                type: array
                items:
                  type: string
                  minLength: 1
                  maxLength: 1024
              dataCategories:
                description: The categories of personal data, such as contact details. The record of processing
                  shows them.
                type: array
                items:
                  type: string
                  minLength: 1
                  maxLength: 1024
              transfers:
                description: The transfers of this data to third countries. Reports and exports show them, and nothing
                  enforces them.
                type: array
                items:
                  type: object
                  required:
                  - country
                  properties:
                    country:
                      description: The third country or the international organisation that the data goes to.
                      type: string
                      minLength: 1
                      maxLength: 1024
                    recipient:
                      description: Who receives the data there.
                      type: string
                      minLength: 1
                      maxLength: 1024
                    safeguards:
                      description: What makes the transfer lawful, such as an adequacy decision or standard contractual
                        clauses.
                      type: string
                      minLength: 1
                      maxLength: 1024
              monitor:
                description: If true, every access to these records is logged. Otherwise logging is on unless the
                  owner, or a controller that acts for the owner, turns it off.
                type: boolean
              encryption:
                description: If true, the values of these records are encrypted. Otherwise encryption is on unless
                  the owner, or a controller that acts for the owner, turns it off.
                type: boolean
              mode:
                description: '`Audit` is for trying out a policy. It allows a request that only this DataPolicy''s
                  `purposes` or `share` would deny, and logs it as would-deny. Owners'' choices are still enforced.
                  Default: Enforce.'
                type: string
                enum:
                - Enforce
                - Audit
                default: Enforce
              rules:
                description: Further conditions that a request must meet, written in the rule language.
                type: array
                items:
                  type: string
                  minLength: 1
                  maxLength: 8192
              secretKeys:
                description: 'Set this if the keys'' names are secrets, as session ids are. Exports, the log, reports
                  and the console then show a pseudonym in place of each name. Default: false.'
                type: boolean
              secretFields:
                description: Globs for the names of fields whose values are left out of a person's export. They
                  add to a built-in list for passwords, tokens and second factors. `[]` turns that list off, and
                  `["*"]` leaves out whole values.
                type: array
                maxItems: 256
                items:
                  type: string
                  minLength: 1
                  maxLength: 1024
              identifiers:
                description: Globs for the names of fields that identify a person, such as `email`. A search for
                  a person also looks for the values that these fields have in that person's data.
                type: array
                maxItems: 256
                items:
                  type: string
                  minLength: 1
                  maxLength: 1024
              scores:
                description: 'What the scores of sorted sets mean. Choose `Position` for geo sets, so that exports
                  show coordinates. Default: Number.'
                type: string
                enum:
                - Number
                - Position
              items:
                description: Gives each item of a collection its own owner or its own retention. An item is a member,
                  a hash field, a list element or a stream entry.
                type: object
                properties:
                  owner:
                    description: Where the id of an item's owner is found. An item that names nobody belongs to
                      the key's owner.
                    type: object
                    required:
                    - from
                    properties:
                      from:
                        description: Where the id is found. `name` takes the member, the field's name or the element.
                          `value` looks inside the member, the element or the field's value, in any known format,
                          and `json` does so for JSON only. `field` reads a field of a stream's entry. `score` takes
                          a sorted set's score.
                        type: string
                        enum:
                        - name
                        - json
                        - field
                        - value
                        - score
                      path:
                        description: 'A JSON pointer to the id within the value or the `field`, such as `/user/id`.
                          With `from: value`, a step may be a glob, and `**` stands for any number of steps.'
                        type: string
                        minLength: 1
                        maxLength: 1024
                      field:
                        description: The field of the hash, or of the stream's entry, that holds the id.
                        type: string
                        minLength: 1
                        maxLength: 1024
                      pattern:
                        description: A glob with one `{owner}` that picks the id out of the text that was found,
                          such as `user:{owner}`. If omitted, the whole text is the id.
                        type: string
                        minLength: 1
                        maxLength: 1024
                      format:
                        description: The shape that an id must have. Two spellings of one id then name the same
                          person, such as `007` and `7` for `int`.
                        type: string
                        enum:
                        - int
                        - uuid
                        - email
                      when:
                        description: 'With `from: value`, a condition that a value must meet for this source to
                          apply.'
                        type: object
                        required:
                        - path
                        - in
                        properties:
                          path:
                            description: A JSON pointer to a place in the same value, such as `/type`. Its steps
                              may be globs.
                            type: string
                            minLength: 1
                            maxLength: 1024
                          in:
                            description: The source applies only if one of these values stands at `path`.
                            type: array
                            minItems: 1
                            maxItems: 1024
                            items:
                              type: string
                              maxLength: 1024
                      otherwise:
                        description: 'With `from: value`, further sources to try, in order, if this source finds
                          no id.'
                        type: array
                        maxItems: 64
                        items:
                          type: object
                          required:
                          - from
                          properties:
                            from:
                              description: Where the id is found. `name` takes the member, the field's name or the
                                element. `value` looks inside the member, the element or the field's value, in any
                                known format, and `json` does so for JSON only. `field` reads a field of a stream's
                                entry. `score` takes a sorted set's score.
                              type: string
                              enum:
                              - name
                              - json
                              - field
                              - value
                              - score
                            path:
                              description: 'A JSON pointer to the id within the value or the `field`, such as `/user/id`.
                                With `from: value`, a step may be a glob, and `**` stands for any number of steps.'
                              type: string
                              minLength: 1
                              maxLength: 1024
                            field:
                              description: The field of the hash, or of the stream's entry, that holds the id.
                              type: string
                              minLength: 1
                              maxLength: 1024
                            pattern:
                              description: A glob with one `{owner}` that picks the id out of the text that was
                                found, such as `user:{owner}`. If omitted, the whole text is the id.
                              type: string
                              minLength: 1
                              maxLength: 1024
                            format:
                              description: The shape that an id must have. Two spellings of one id then name the
                                same person, such as `007` and `7` for `int`.
                              type: string
                              enum:
                              - int
                              - uuid
                              - email
                            when:
                              description: 'With `from: value`, a condition that a value must meet for this source
                                to apply.'
                              type: object
                              required:
                              - path
                              - in
                              properties:
                                path:
                                  description: A JSON pointer to a place in the same value, such as `/type`. Its
                                    steps may be globs.
                                  type: string
                                  minLength: 1
                                  maxLength: 1024
                                in:
                                  description: The source applies only if one of these values stands at `path`.
                                  type: array
                                  minItems: 1
                                  maxItems: 1024
                                  items:
                                    type: string
                                    maxLength: 1024
                  retention:
                    description: How long an item is kept after that item was last written. Give this, `owner`,
                      or both.
                    x-kubernetes-int-or-string: true
                    pattern: ^(0|([0-9]+(y|w|d|h|ms|m|s))+|P[0-9YMWDTHS]+)$
                  joint:
                    description: 'Makes each item belong to the key''s owner too, who may then read, export and
                      remove it. This suits an inbox or a list of followers. Default: false.'
                    type: boolean
              hold:
                description: A legal duty to keep these records (Art. 17(3)). An erasure spares them until their
                  `retention` ends, so a hold needs a retention.
                type: object
                required:
                - purposes
                - reason
                properties:
                  purposes:
                    description: The purposes for which the data may still be used after its owner is erased. Each
                      must be among the DataPolicy's purposes, and must not need consent.
                    type: array
                    minItems: 1
                    items:
                      type: string
                      pattern: ^[A-Za-z0-9_-]+(\.[A-Za-z0-9_-]+)*$
                      maxLength: 253
                  reason:
                    description: Why the data must be kept, such as `tax law`. Erasure receipts quote this text.
                    type: string
                    minLength: 1
                    maxLength: 1024
              evictable:
                description: 'Marks these records as a cache. When memory runs short, the store deletes the least
                  recently used of them before it refuses a write. It cannot be combined with `hold`. Default: false.'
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
