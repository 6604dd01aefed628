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
        description: Erases one owner's records, once. Its status carries the count and the receipt.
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
                description: The CompliantStore that this belongs to.
                type: string
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                maxLength: 253
                x-kubernetes-validations:
                - rule: self == oldSelf
                  message: 'store cannot change: create another resource'
              owner:
                description: The id of the owner whose records are erased.
                type: string
                minLength: 1
                maxLength: 1024
                x-kubernetes-validations:
                - rule: self == oldSelf
                  message: 'owner cannot change: create another resource'
              blockFor:
                description: How long new data of that person is refused. Omitted, the store's applies.
                x-kubernetes-int-or-string: true
                pattern: ^(0|([0-9]+(y|w|d|h|ms|m|s))+|P[0-9YMWDTHS]+)$
              search:
                description: 'Search the whole store first, so that the receipt says if mentions remain. Default:
                  false.'
                type: boolean
              reference:
                description: A ticket's number, which the receipt and the log repeat.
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
              erased:
                description: How many records were erased.
                type: integer
              erasedItems:
                description: How many items were erased from keys that are not that person's.
                type: integer
              held:
                description: What the erasure had to spare.
                type: array
                items:
                  type: object
                  required:
                  - policy
                  properties:
                    policy:
                      description: The DataPolicy with the hold.
                      type: string
                    reason:
                      description: The hold's reason.
                      type: string
                    records:
                      description: How many records it keeps.
                      type: integer
                    items:
                      description: How many items it keeps.
                      type: integer
                    until:
                      description: When the last of them goes.
                      type: string
                      nullable: true
              keptForOthers:
                description: How many records name that person, and stay for other people.
                type: integer
              search:
                description: What the search found, if one was asked for.
                type: object
                nullable: true
                properties:
                  searched:
                    description: How many keys were searched.
                    type: integer
                  unreadable:
                    description: How many of them could be searched only as bytes.
                    type: integer
                  found:
                    description: How many of them still mention that person.
                    type: integer
              caveats:
                description: Why some of the person's data may have been missed.
                type: array
                items:
                  type: string
              receipt:
                description: The signed receipt.
                type: object
                x-kubernetes-preserve-unknown-fields: true
