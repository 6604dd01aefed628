{{- $name := include "gdpruler.name" . }}
{{- $clusterName := include "gdpruler.clusterName" . }}
{{- $role := ternary "ClusterRole" "Role" (empty .Values.watchNamespace) }}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "gdpruler.labels" . | nindent 4 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $role }}
metadata:
  name: {{ $clusterName }}
  {{- with .Values.watchNamespace }}
  namespace: {{ quote . }}
  {{- end }}
  labels: {{- include "gdpruler.labels" . | nindent 4 }}
rules:
  # The operator cannot change a policy, only report on it.
  - apiGroups: [gdpruler.io]
    resources: {{ include "gdpruler.kinds" . }}
    verbs: [list, watch]
  - apiGroups: [gdpruler.io]
    resources:
      {{- range include "gdpruler.kinds" . | fromYamlArray }}
      - {{ . }}/status
      {{- end }}
    verbs: [patch]
  # Changing an object's owner takes `delete`, where owner references are checked.
  - apiGroups: [""]
    resources: [services, serviceaccounts, configmaps]
    verbs: &manage [get, list, watch, create, update, delete]
  - {apiGroups: [apps], resources: [statefulsets], verbs: *manage}
  - {apiGroups: [networking.k8s.io], resources: [networkpolicies], verbs: *manage}
  - {apiGroups: [policy], resources: [poddisruptionbudgets], verbs: *manage}
  - {apiGroups: [""], resources: [pods], verbs: [list, watch, delete]}
  # `patch` grows a claim, and sets its owner. `delete` is for the claims of a pod that a smaller store has drained.
  - {apiGroups: [""], resources: [persistentvolumeclaims], verbs: [list, watch, patch, delete]}
  # By name only: the operator cannot list or watch Secrets.
  - {apiGroups: [""], resources: [secrets], verbs: [get, create, update, delete]}
  - {apiGroups: [events.k8s.io], resources: [events], verbs: [create]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $role }}Binding
metadata:
  name: {{ $clusterName }}
  {{- with .Values.watchNamespace }}
  namespace: {{ quote . }}
  {{- end }}
  labels: {{- include "gdpruler.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ $role }}, name: {{ $clusterName }}}
{{ include "gdpruler.subject" . }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $clusterName }}-tokens
  labels: {{- include "gdpruler.labels" . | nindent 4 }}
rules:
  - {apiGroups: [authentication.k8s.io], resources: [tokenreviews], verbs: [create]}
  # The public keys of ServiceAccounts' tokens.
  - {nonResourceURLs: [/.well-known/openid-configuration, /openid/v1/jwks], verbs: [get]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ $clusterName }}-tokens
  labels: {{- include "gdpruler.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ $clusterName }}-tokens}
{{ include "gdpruler.subject" . }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ $name }}-identity
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "gdpruler.labels" . | nindent 4 }}
rules:
  - {apiGroups: [""], resources: [secrets], resourceNames: [{{ $name }}-identity], verbs: [get]}
  - {apiGroups: [""], resources: [configmaps], resourceNames: [{{ $name }}-certificates], verbs: [get, update]}
  - {apiGroups: [""], resources: [secrets, configmaps], verbs: [create]}
  - {apiGroups: [coordination.k8s.io], resources: [leases], resourceNames: [{{ $name }}], verbs: [get, update]}
  - {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [create]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ $name }}-identity
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "gdpruler.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $name }}-identity}
{{ include "gdpruler.subject" . }}
{{- if .Values.rbac.aggregate }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $clusterName }}-view
  labels:
    {{- include "gdpruler.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  # DataOwners and ErasureRequests are about people, so `view` does not include them.
  - apiGroups: [gdpruler.io]
    resources: [compliantstores, datapolicies, dataprocessors, datacontrollers, regulators, privacyofficers, backups]
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $clusterName }}-edit
  labels:
    {{- include "gdpruler.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - apiGroups: [gdpruler.io]
    resources: {{ include "gdpruler.kinds" . }}
    verbs: [get, list, watch, create, update, patch, delete, deletecollection]
{{- end }}
