# Generated from the resource models by `make crds`. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: erasurerequests.gdpruler.io
  labels:
    gdpruler.io/release: 0.3.0
spec:
  group: gdpruler.io
  scope: Namespaced
  names:
    kind: ErasureRequest
    listKind: ErasureRequestList
    plural: erasurerequests
    singular: erasurerequest
    shortNames:
    - erasure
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
    - name: Erased
      type: integer
      jsonPath: .status.erased
    - name: Items
      type: integer
      jsonPath: .status.erasedItems
    - name: Caveats
      type: string
      jsonPath: .status.caveats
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
        description: 'A request to erase one person''s data.


          It runs once, and its status then has the signed receipt.'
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
            description: Whose records to erase.
            type: object
            required:
            - store
            - owner
            properties:
              store:
                description: The name of the CompliantStore that this resource belongs to. It cannot change.
                type: string
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                maxLength: 253
                x-kubernetes-validations:
                - rule: self == oldSelf
                  message: 'store cannot change: create another resource'
              owner:
                description: The id of the person to erase. It cannot change.
                type: string
                minLength: 1
                maxLength: 1024
                x-kubernetes-validations:
                - rule: self == oldSelf
                  message: 'owner cannot change: create another resource'
              blockFor:
                description: How long the store refuses new data about the person after the erasure. If omitted,
                  the store's `erasure.blockFor` applies.
                x-kubernetes-int-or-string: true
                pattern: ^(0|([0-9]+(y|w|d|h|ms|m|s))+|P[0-9YMWDTHS]+)$
              search:
                description: 'If true, the whole store is searched for the person first. The receipt then says whether
                  mentions remain that the erasure could not reach. Default: false.'
                type: boolean
              reference:
                description: A text such as a ticket's number. The receipt and the log repeat it, and no erasure
                  removes it, so put no personal data into it.
                type: string
                minLength: 1
                maxLength: 200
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
              erased:
                description: How many records were erased.
                type: integer
              erasedItems:
                description: How many of the person's items were erased from collections that are not theirs.
                type: integer
              held:
                description: The data that the erasure spared because of a legal hold, for each DataPolicy.
                type: array
                items:
                  type: object
                  required:
                  - policy
                  properties:
                    policy:
                      description: The name of the DataPolicy that has the hold.
                      type: string
                    reason:
                      description: The reason that the hold gives.
                      type: string
                    records:
                      description: How many of the person's records the hold keeps.
                      type: integer
                    items:
                      description: How many of the person's items the hold keeps.
                      type: integer
                    until:
                      description: When the last of the held data will be deleted.
                      type: string
                      nullable: true
              keptForOthers:
                description: How many records name the person as a co-owner, and are kept for other people.
                type: integer
              search:
                description: 'What the search found, if the spec has `search: true`.'
                type: object
                nullable: true
                properties:
                  searched:
                    description: How many keys were searched.
                    type: integer
                  unreadable:
                    description: How many keys could not be decoded, and were searched only as bytes.
                    type: integer
                  found:
                    description: How many keys still mention the person.
                    type: integer
              caveats:
                description: The reasons why some of the person's data may remain, such as `unattributed`.
                type: array
                items:
                  type: string
              receipt:
                description: The signed receipt, from which the fields above are copied.
                type: object
                x-kubernetes-preserve-unknown-fields: true
