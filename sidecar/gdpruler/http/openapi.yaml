openapi: 3.1.0
info:
  title: gdpruler
  version: v1
  description: The enforcer's HTTP API. Routes under /v1 refuse query parameters that they do not know.
  license: {name: Apache-2.0, identifier: Apache-2.0}
security: [{bearer: []}, {basic: []}, {certificate: []}]
paths:
  /v1/query:
    parameters: &session
      - $ref: "#/components/parameters/purpose"
      - $ref: "#/components/parameters/as"
      - $ref: "#/components/parameters/db"
    post:
      operationId: query
      summary: Run a query in the policy language
      description: getm and getLogs stream. A failure after the first MiB cuts the connection.
      requestBody:
        required: true
        content:
          text/plain: {schema: {type: string}, example: 'query(get("alice:cart")) & objPurIs(orders)'}
          application/json:
            schema: {type: object, required: [query], properties: {query: {type: string}}}
      responses:
        "200": {$ref: "#/components/responses/Result"}
        default: &problem {$ref: "#/components/responses/Problem"}
  /v1/keys/{key}:
    parameters: &keyed
      - $ref: "#/components/parameters/key"
      - $ref: "#/components/parameters/purpose"
      - $ref: "#/components/parameters/as"
      - $ref: "#/components/parameters/db"
    get:
      operationId: getKey
      summary: Read a string's value
      responses:
        "200": {description: The value., content: {application/octet-stream: {}}}
        default: *problem
    put:
      operationId: putKey
      summary: Write a string
      parameters:
        - {name: ttl, in: query, description: A Redis TTL such as 30m., schema: {type: string}}
      requestBody: {required: true, content: {application/octet-stream: {}}}
      responses:
        "200": {$ref: "#/components/responses/Result"}
        default: *problem
    delete:
      operationId: deleteKey
      summary: Delete a record; the result is 1, or 0 if there was none
      responses:
        "200": {$ref: "#/components/responses/Result"}
        default: *problem
  /v1/metadata/{key}:
    parameters: *keyed
    get:
      operationId: getMetadata
      summary: A record's effective policy
      responses:
        "200":
          description: The metadata.
          content: {application/json: {schema: {$ref: "#/components/schemas/Metadata"}}}
        default: *problem
  /v1/explanation/{key}:
    parameters: *keyed
    get:
      operationId: explain
      summary: Why an entity may or may not read, write and delete a record
      parameters:
        - {name: entity, in: query, required: true, schema: {type: string}}
        - {name: for, in: query, description: "The entity's purposes, joined by commas.", schema: {type: string}}
        - {name: item, in: query, description: "A member, element or field to decide on.", schema: {type: string}}
        - {name: value, in: query, description: The value of the field that `item` names., schema: {type: string}}
      responses:
        "200": &object {description: A JSON object., content: {application/json: {schema: {type: object}}}}
        default: *problem
  /v1/owners/{id}/export:
    parameters: &owned
      - $ref: "#/components/parameters/id"
      - $ref: "#/components/parameters/purpose"
      - $ref: "#/components/parameters/as"
    get:
      operationId: export
      summary: All of an owner's data, consent and recipients (Art. 15, 20)
      parameters:
        - $ref: "#/components/parameters/format"
        - $ref: "#/components/parameters/exact"
        - $ref: "#/components/parameters/reference"
        - $ref: "#/components/parameters/search"
        - $ref: "#/components/parameters/term"
      responses:
        "200":
          description: The export.
          content: {application/json: {schema: {$ref: "#/components/schemas/Export"}}, text/html: {}}
        default: *problem
  /v1/owners/{id}/consent:
    parameters: *owned
    get:
      operationId: getConsent
      summary: The consent in force
      responses: &consent
        "200":
          description: The consent now in force.
          content: {application/json: {schema: {$ref: "#/components/schemas/Consent"}}}
        default: *problem
    post:
      operationId: changeConsent
      summary: Change a person's consent; what each role may change is in the manual's page on decisions
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [change]
              additionalProperties: false
              properties:
                change:
                  enum: [GRANT, WITHDRAW, OBJECT, UNOBJECT, SHARE, UNSHARE, RETAIN, RESTRICT, UNRESTRICT, UNBLOCK]
                items: {description: "Purposes, processors, or one duration.", type: array, items: {type: string}}
                reference: {description: "A ticket's number, or the form that the choice was made on.", type: string, maxLength: 200}
      responses: *consent
  /v1/owners/{id}/erasure:
    parameters: *owned
    post:
      operationId: erase
      summary: Erase all of an owner's records and items that no hold covers (Art. 17)
      parameters:
        - name: block
          in: query
          description: How long to refuse new data, or 0. By default the store's `erasure.blockFor`.
          schema: {type: string}
        - $ref: "#/components/parameters/exact"
        - $ref: "#/components/parameters/reference"
        - $ref: "#/components/parameters/search"
        - $ref: "#/components/parameters/term"
      responses:
        "200":
          description: A signed receipt.
          content: {application/json: {schema: {$ref: "#/components/schemas/Receipt"}}}
        default: *problem
  /v1/owners/{id}/search:
    parameters: *owned
    post:
      operationId: search
      summary: Look through the whole store for mentions of a person that an erasure would leave
      parameters: [{$ref: "#/components/parameters/term"}]
      requestBody:
        content:
          application/json:
            schema:
              type: object
              required: [terms]
              additionalProperties: false
              properties: {terms: {type: array, items: {type: string}}}
      responses:
        "200":
          description: What was found. It has no value.
          content: {application/json: {schema: {$ref: "#/components/schemas/SearchResult"}}}
        default: *problem
  /v1/owners/{id}/aliases:
    parameters: *owned
    get:
      operationId: getAliases
      summary: The further ids of the same person
      responses: &aliases
        "200":
          description: The aliases now in force.
          content: {application/json: {schema: {$ref: "#/components/schemas/Aliases"}}}
        default: *problem
    post:
      operationId: alias
      summary: Say that further ids are the same person
      parameters:
        - $ref: "#/components/parameters/exact"
      requestBody:
        required: true
        content: &ids
          application/json:
            schema:
              type: object
              required: [ids]
              additionalProperties: false
              properties: {ids: {type: array, minItems: 1, items: {type: string}}}
      responses: *aliases
    delete:
      operationId: unalias
      summary: Unlink the ids in the URL or the body from this person, or all ids if none is given
      parameters: [{name: alias, in: query, schema: {type: array, items: {type: string}}}]
      requestBody: {content: *ids}
      responses: *aliases
  /v1/audit:
    parameters: *session
    get:
      operationId: searchLog
      summary: One page of the log; an owner gets only entries on their own data
      parameters:
        - {name: key, in: query, schema: {type: string}}
        - {name: owner, in: query, schema: {type: string}}
        - {name: entity, in: query, schema: {type: string}}
        - {name: operation, in: query, description: "One or more, with commas.", schema: {type: string}}
        - {name: purposeIs, in: query, description: A purpose that the request declared., schema: {type: string}}
        - $ref: "#/components/parameters/reference"
        - {name: outcome, in: query, schema: {enum: [allowed, denied, would-deny]}}
        - $ref: "#/components/parameters/since"
        - $ref: "#/components/parameters/until"
        - {name: order, in: query, schema: {enum: [oldest, newest], default: oldest}}
        - {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 10000, default: 1000}}
        - {name: after, in: query, description: The previous page's `next`., schema: {type: integer}}
      responses:
        "200":
          description: Entries, and `next` if there are more.
          content:
            application/json:
              schema:
                type: object
                properties:
                  entries: {type: array, items: {$ref: "#/components/schemas/LogEntry"}}
                  next: {type: [integer, "null"]}
                  since: {type: [string, "null"], format: date-time}
                  until: {type: [string, "null"], format: date-time}
                  caveats: {type: array, items: {type: string}, description: Why entries may be missing.}
        default: *problem
  /v1/audit/download:
    parameters: *session
    get:
      operationId: downloadLog
      summary: Every entry that matches, oldest first, as a stream
      parameters:
        - {name: key, in: query, schema: {type: string}}
        - {name: owner, in: query, schema: {type: string}}
        - {name: entity, in: query, schema: {type: string}}
        - {name: operation, in: query, description: "One or more, with commas.", schema: {type: string}}
        - {name: purposeIs, in: query, description: A purpose that the request declared., schema: {type: string}}
        - $ref: "#/components/parameters/reference"
        - {name: outcome, in: query, schema: {enum: [allowed, denied, would-deny]}}
        - $ref: "#/components/parameters/since"
        - $ref: "#/components/parameters/until"
        - {name: after, in: query, description: "A `next` from /v1/audit, after which to begin.", schema: {type: integer}}
        - {name: format, in: query, schema: {enum: [json, csv], default: json}}
        - {name: damage, in: query, description: "With skip, damaged parts of the log are left out and listed.", schema: {enum: [fail, skip], default: fail}}
      responses:
        "200": {description: The entries., content: {application/json: {schema: {type: object}}, text/csv: {}}}
        default: *problem
  /v1/requests:
    parameters: *session
    get:
      operationId: listRequests
      summary: Exports, erasures and changes of consent or aliases, newest first, each with its receipt if it has one
      parameters:
        - {name: owner, in: query, schema: {type: string}}
        - {name: entity, in: query, schema: {type: string}}
        - $ref: "#/components/parameters/reference"
        - $ref: "#/components/parameters/since"
        - $ref: "#/components/parameters/until"
        - {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 10000, default: 1000}}
        - {name: after, in: query, description: The previous page's `next`., schema: {type: integer}}
      responses:
        "200": {description: "Log entries, and `next`.", content: {application/json: {schema: {type: object}}}}
        default: *problem
  /v1/receipts/{receipt}:
    get:
      operationId: getReceipt
      summary: An erasure's signed receipt again, for as long as the log keeps its entry
      parameters: [{name: receipt, in: path, required: true, description: The receipt's id., schema: {type: string}}]
      responses:
        "200": {description: The receipt., content: {application/json: {schema: {type: object}}}}
        default: *problem
  /v1/reports/processing:
    get:
      operationId: processingReport
      summary: The record of processing activities (Art. 30)
      parameters: [{$ref: "#/components/parameters/format"}]
      responses: &report
        "200": {description: The report., content: {application/json: {schema: {type: object}}, text/html: {}, text/csv: {}}}
        default: *problem
  /v1/reports/breach:
    get:
      operationId: breachReport
      summary: Whose data one entity read, changed or deleted in a time window (Art. 33)
      parameters: &breach
        - {name: entity, in: query, required: true, schema: {type: string}}
        - $ref: "#/components/parameters/since"
        - $ref: "#/components/parameters/until"
        - $ref: "#/components/parameters/format"
      responses: *report
    post:
      operationId: breachReportWithIds
      summary: The same, naming people whose data is gone if a text or CSV file has their ids
      parameters: *breach
      requestBody: {content: {text/plain: {}, text/csv: {}}}
      responses: *report
  /v1/status:
    get:
      operationId: status
      summary: The enforcer's state, for controllers, officers and regulators
      responses: {"200": *object, default: *problem}
  /v1/checkpoint:
    get:
      operationId: checkpoint
      summary: The log's newest checkpoint
      security: []
      responses:
        "200": {description: A C2SP signed note., content: {text/plain: {}}}
        default: *problem
  /v1/checkpoint/proof:
    get:
      operationId: consistencyProof
      summary: A fresh checkpoint, and the RFC 6962 proof that it extends an older one
      parameters:
        - {name: from, in: query, description: The older checkpoint's size., schema: {type: integer}}
      responses:
        "200":
          description: The note and the proof's hashes.
          content:
            application/json:
              schema:
                type: object
                properties:
                  checkpoint: {type: string}
                  proof: {type: array, items: {type: string, contentEncoding: base64}}
        default: *problem
  /v1/attestation:
    get:
      operationId: attestation
      summary: Evidence bound to a nonce and the TLS key; 404 outside a TEE
      security: []
      parameters:
        - {name: nonce, in: query, required: true, description: In hex., schema: {type: string}}
      responses: {"200": *object, default: *problem}
  /healthz:
    get: {operationId: health, summary: The process answers, security: [], responses: {"200": *object}}
  /readyz:
    get:
      operationId: readiness
      summary: Requests are served; otherwise 503 with the cause
      security: []
      responses: {"200": *object, default: *problem}
  /metrics:
    get:
      operationId: metrics
      summary: Prometheus metrics
      security: []
      responses: {"200": {description: The text format., content: {text/plain: {}}}}
  /openapi.yaml:
    get:
      operationId: openapi
      summary: This file
      security: []
      responses: {"200": {description: OpenAPI 3.1., content: {text/yaml: {}}}}
components:
  securitySchemes:
    bearer: {type: http, scheme: bearer, description: "An entity's token, or an owner's OIDC token."}
    basic: {type: http, scheme: basic, description: "name:token, or name+purpose:token. An OIDC token of staff needs the name."}
    certificate: {type: mutualTLS, description: A certificate for the entity's registered public key.}
  parameters:
    search: {name: search, in: query, description: Search the whole store first., schema: {type: boolean}}
    term: {name: term, in: query, description: A further term to search for., schema: {type: array, items: {type: string}}}
    key: {name: key, in: path, required: true, description: Percent-encoded bytes., schema: {type: string}}
    id: {name: id, in: path, required: true, description: The owner's id., schema: {type: string}}
    purpose: {name: purpose, in: query, description: "Declared purposes, joined by commas.", schema: {type: string}}
    as: {name: as, in: query, description: The owner that a controller acts for., schema: {type: string}}
    db: {name: db, in: query, schema: {type: integer, minimum: 0, maximum: 15, default: 0}}
    since: {name: since, in: query, description: "A date or time, in UTC unless it names a zone, or an age such as 72h.", schema: {type: string}}
    until: {name: until, in: query, description: "The same, for the end. A date includes that whole day.", schema: {type: string}}
    exact:
      name: exact
      in: query
      description: Go on with an unknown id even if a known one is similar. Otherwise that is a 400.
      schema: {type: boolean, default: false}
    reference:
      name: reference
      in: query
      description: A ticket's number. A request is logged with it, and a search finds the requests that had it.
      schema: {type: string, maxLength: 200}
    format: {name: format, in: query, description: An export cannot be csv., schema: {enum: [json, html, csv], default: json}}
  responses:
    Problem:
      description: >-
        An error. 400 is a bad request or a full store, 401 a missing or wrong credential, 403 a denial, 404 something
        that does not exist, 408 a body that came too slowly, 409 a key of another type, 413 a body that is too large,
        415 a compressed body, 500 damaged data or an internal fault, and 503 an outage after which to try again.
      content:
        application/json:
          schema:
            type: object
            required: [reason, message]
            properties: {reason: {type: string}, message: {type: string}}
    Result:
      description: A value or null, "OK", a count, the records of getm, or the entries of getLogs.
      content:
        application/json:
          schema:
            type: object
            required: [result]
            properties:
              result:
                anyOf:
                  - {type: [string, integer, "null"]}
                  - {type: array, items: {$ref: "#/components/schemas/Record"}}
                  - {type: array, items: {$ref: "#/components/schemas/LogEntry"}}
              resultEncoding: &encoding {const: base64, description: Present where the bytes are not UTF-8.}
  schemas:
    Metadata:
      type: object
      properties:
        owner: {type: [string, "null"], description: "Null under `from: none`."}
        attributed: &flag {type: boolean}
        purposes: &names {type: array, items: {type: string}}
        withdrawn: *names
        objections: *names
        share: *names
        origin: &maybe {type: [string, "null"]}
        expires: {type: [string, "null"], format: date-time}
        restricted: *flag
        monitor: *flag
        encryption: *flag
        policy: *maybe
        legalBasis: *maybe
        held:
          type: [object, "null"]
          description: The hold that covers it. `erased` says that it has outlasted an erasure.
          properties: {reason: &text {type: string}, purposes: *names, erased: *flag}
        reattributed: {const: true, description: Present while a changed manifest's new owner is not final.}
        coOwners: *names
        shared: {const: true, description: Present in an export if the record is about other people too.}
        type: *text
    Record:
      type: object
      properties:
        key: *text
        keyEncoding: *encoding
        db: &count {type: integer}
        type: *text
        value: {description: "A string, an object for a hash, or an array for a list, set or sorted set."}
        valueEncoding: *encoding
        error: {const: integrity}
        decoded: &decoded {description: "The value as a person reads it, where that says more than `value`."}
        withheld: &withheld {enum: [reattributed, secret, too_complex], description: Why the value is null.}
        leftOut: {type: integer, description: How many of its items are other people's alone.}
        metadata: {$ref: "#/components/schemas/Metadata"}
    Item:
      type: object
      properties:
        key: *text
        keyEncoding: *encoding
        db: *count
        type: *text
        name: {type: [string, "null"], description: A hash's field.}
        nameEncoding: *encoding
        id: {type: string, description: The id of a stream's entry.}
        value:
          type: [string, array, "null"]
          description: The field's value, the member, the element, or the names and values of a stream's entry.
        valueEncoding: *encoding
        score: {type: [number, string, "null"], description: In a sorted set. Infinities are strings.}
        error: {const: integrity}
        decoded: *decoded
        withheld: *withheld
        metadata: {$ref: "#/components/schemas/Metadata"}
    Aliases:
      type: object
      properties:
        owner: *text
        aliases: {type: array, items: *text, description: "An id that no data spells is # and its pseudonym."}
    Consent:
      type: object
      properties:
        owner: *text
        purposes: &inherited {type: [array, "null"], items: *text, description: Null while the DataPolicy's apply.}
        granted: *names
        withdrawn: *names
        objections: *names
        share: *inherited
        shared: *names
        unshared: *names
        retention: *maybe
        restricted: *flag
        blockedUntil: &end {type: [string, "null"], format: date-time}
        expires: {type: object, additionalProperties: *text, description: "By purpose, when a consentLifetime first ends its grant."}
        reference: *text
        warnings: {type: array, items: *text, description: Present if the change looks like a mistake.}
    Recipient:
      type: object
      properties:
        entity: *text
        role: *text
        purposes: *names
        reads: *count
        first: &time {type: string, format: date-time}
        last: *time
        keys: *names
    Export:
      type: object
      properties:
        format: *count
        store: *text
        owner: *text
        time: *time
        reference: *text
        caveats: &caveats
          type: array
          items: {enum: [nothing_found, similar_id, linked_ids, unattributed, damaged, interrupted, mentions_remain, not_all_readable, weak_terms, backups_behind, notices_pending, notices_unnamed]}
        search: &searched
          type: [object, "null"]
          properties: {searched: *count, unreadable: *count, found: *count}
        records: {type: array, items: {$ref: "#/components/schemas/Record"}}
        items: {type: array, items: {$ref: "#/components/schemas/Item"}}
        aliases: *names
        consent: {$ref: "#/components/schemas/Consent"}
        recipients: {type: array, items: {$ref: "#/components/schemas/Recipient"}}
        logFaults: *names
        loggingOff: {type: array, items: {$ref: "#/components/schemas/Unlogged"}}
        contacts: {type: object, description: "controller, representative and dataProtectionOfficer."}
        dataCategories: *names
        transfers: {type: array, items: {type: object, description: "country, recipient and safeguards."}}
    SearchResult:
      type: object
      properties:
        owner: *text
        searched: *count
        unreadable: *count
        found: *count
        caveats: *caveats
        byPolicy: {type: array, items: {type: object, properties: {policy: *maybe, found: *count}}}
        findings:
          type: array
          items:
            type: object
            properties: {policy: *maybe, key: *text, keyEncoding: *text, db: *count, term: *text, otherPerson: *flag}
    Unlogged:
      type: object
      description: A period in which reads may be missing from the log. Null is an open end.
      properties:
        from: *end
        until: *end
        reason: {enum: [owner_setting, record_setting, crash, disk, retired, moved, restored]}
    Spared:
      type: object
      properties: {policy: *text, reason: *text, records: *count, items: *count, until: *end}
    Receipt:
      type: object
      properties:
        format: *count
        id: *text
        store: *text
        time: *time
        erased: *count
        erasedItems: *count
        held: {type: array, items: {$ref: "#/components/schemas/Spared"}}
        keptForOthers: {type: integer, description: How many records name the person and stay for other people.}
        caveats: *caveats
        search: *searched
        aliases: {type: integer, description: How many further ids it covered.}
        blockedUntil: *end
        reference: *text
        recipients: {type: array, items: *text, description: The processors that get a notice.}
        ownerPseudonym: *text
        request: {type: string, description: The name of the ErasureRequest that asked for it.}
        ownerSha256: {type: string, description: The SHA-256 of `id` followed by the owner's id.}
        signature: *text
    LogEntry:
      type: object
      properties:
        position: *count
        time: *time
        entity: *maybe
        role: *text
        actingFor: *maybe
        operation: *text
        key: {type: [string, "null"], description: "A pseudonym starts with #."}
        db: *count
        owner: *maybe
        purposes: *names
        allowed: *flag
        wouldDeny: *flag
        reason: *maybe
        read: *flag
        policy: *maybe
        digest: *maybe
        details: {type: [object, "null"]}
        person: {type: [string, "null"], description: Who signed in through an issuer. Owners are not shown it.}
