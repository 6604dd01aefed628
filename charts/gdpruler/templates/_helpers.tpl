{{- define "gdpruler.name" -}}
{{- $base := ternary .Release.Name (printf "%s-gdpruler" .Release.Name) (contains "gdpruler" .Release.Name) -}}
{{ $base | trunc 45 | trimSuffix "-" }}-operator
{{- end }}

{{/* Cluster-wide objects carry the namespace, so that releases of the same name do not collide. */}}
{{- define "gdpruler.clusterName" -}}
{{ include "gdpruler.name" . }}-{{ .Release.Namespace }}
{{- end }}

{{- define "gdpruler.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{- define "gdpruler.selector" -}}
app.kubernetes.io/name: gdpruler-operator
app.kubernetes.io/instance: {{ .Release.Name }}
{{- end }}

{{- define "gdpruler.labels" -}}
{{ include "gdpruler.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
gdpruler.io/release: {{ .Chart.AppVersion | quote }}
{{- end }}

{{/* The annotations of what neither Helm nor Argo CD may delete. */}}
{{- define "gdpruler.kept" -}}
helm.sh/resource-policy: keep
argocd.argoproj.io/sync-options: Delete=false,Prune=false
{{- end }}

{{- define "gdpruler.kinds" -}}
[compliantstores, datapolicies, dataowners, dataprocessors, datacontrollers, regulators, privacyofficers, erasurerequests, backups]
{{- end }}

{{- define "gdpruler.subject" -}}
subjects:
  - {kind: ServiceAccount, name: {{ include "gdpruler.name" . }}, namespace: {{ .Release.Namespace | quote }}}
{{- end }}
