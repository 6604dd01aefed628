{{- /*
Older CRDs make the API server drop the fields that they lack, such as a hold, and an older operator leaves
out each resource that it cannot read. A rollback runs only the older chart's hooks, so the API server itself
has to refuse it. Helm goes on after one object is refused, which is why the operator and its roles are
covered too. It deletes nothing after a refusal, so this policy stays.
*/}}
{{- if ne (toString .Values.crds.refuseDowngrade) "false" }}
{{- $name := printf "%s-downgrades" (include "gdpruler.clusterName" .) }}
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: {{ $name }}
  labels: {{- include "gdpruler.labels" . | nindent 4 }}
  {{- if .Values.crds.keep }}
  annotations: {{- include "gdpruler.kept" . | nindent 4 }}
  {{- end }}
spec:
  failurePolicy: Fail
  matchConstraints:
    objectSelector:
      matchExpressions: [{key: gdpruler.io/release, operator: Exists}]
    resourceRules:
      - {apiGroups: [apiextensions.k8s.io], apiVersions: [v1], operations: [UPDATE], resources: [customresourcedefinitions]}
      - {apiGroups: [apps], apiVersions: [v1], operations: [UPDATE], resources: [deployments]}
      - {apiGroups: [rbac.authorization.k8s.io], apiVersions: [v1], operations: [UPDATE], resources: [roles, clusterroles]}
  variables:
    - name: installed
      expression: oldObject.metadata.?labels[?'gdpruler.io/release'].orValue('0.0')
    - name: offered
      expression: object.metadata.?labels[?'gdpruler.io/release'].orValue('0.0')
    # A patch release changes no field and no format, so only the first two numbers count.
    - name: ranks
      expression: >-
        [variables.installed, variables.offered].map(v, int(v.split('.')[0]) * 1000 + int(v.split('.')[1]))
    # A patch from a release that has no such label, or `kubectl rollout undo`, leaves the label in place. So the
    # release is also marked in two lists, which any patch replaces whole.
    - name: isMarked
      expression: >-
        request.resource.resource == 'customresourcedefinitions'
        ? dyn(object).spec.versions.all(v,
        v.schema.openAPIV3Schema.?title.orValue('') == 'gdpruler ' + variables.offered)
        : request.resource.resource != 'deployments' || dyn(object).spec.template.spec.containers.exists(c,
        has(c.command) && ('--chart-version=' + variables.offered) in c.command)
  validations:
    - expression: variables.ranks[1] >= variables.ranks[0] && (variables.ranks[0] == 0 || variables.isMarked)
      reason: Forbidden
      messageExpression: >-
        'gdpruler ' + variables.installed + ' is installed, and an older release would drop the fields that it
        does not know, such as a legal hold. There is no way back: see Upgrade in the manual'
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: {{ $name }}
  labels: {{- include "gdpruler.labels" . | nindent 4 }}
  {{- if .Values.crds.keep }}
  annotations: {{- include "gdpruler.kept" . | nindent 4 }}
  {{- end }}
spec:
  policyName: {{ $name }}
  validationActions: [Deny]
{{- end }}
