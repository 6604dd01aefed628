{{- if .Values.podMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "gdpruler.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- merge (dict) .Values.podMonitor.labels (include "gdpruler.labels" . | fromYaml) | toYaml | nindent 4 }}
spec:
  selector:
    matchLabels: {{- include "gdpruler.selector" . | nindent 6 }}
  podMetricsEndpoints:
    - {port: health, interval: {{ .Values.podMonitor.interval | quote }}}
{{- range $scheme := list "https" "http" }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "gdpruler.name" $ }}-enforcers-{{ $scheme }}
  namespace: {{ $.Release.Namespace | quote }}
  labels: {{- merge (dict) $.Values.podMonitor.labels (include "gdpruler.labels" $ | fromYaml) | toYaml | nindent 4 }}
spec:
  namespaceSelector: {{ ternary (dict "any" true) (dict "matchNames" (list $.Values.watchNamespace)) (empty $.Values.watchNamespace) | toJson }}
  selector:
    matchLabels: {app.kubernetes.io/name: gdpruler-store}
  podTargetLabels: [gdpruler.io/store]
  podMetricsEndpoints:
    - port: {{ $scheme }}
      scheme: {{ $scheme }}
      interval: {{ $.Values.podMonitor.interval | quote }}
      {{- if eq $scheme "https" }}
      # Every store has a CA of its own. A scrape sends no credential, and reads no personal data.
      tlsConfig: {insecureSkipVerify: true}
      {{- end }}
{{- end }}
{{- end }}
{{- if .Values.prometheusRule.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "gdpruler.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- merge (dict) .Values.prometheusRule.labels (include "gdpruler.labels" . | fromYaml) | toYaml | nindent 4 }}
spec:
  groups:
    - name: gdpruler
      rules:
        - alert: GdprulerOperatorDown
          expr: absent(gdpruler_operator_current == 1)
          for: 5m
          labels: {severity: critical}
          annotations: {summary: Policy changes do not reach enforcers, and restarted pods get no keys.}
        - alert: GdprulerStoreNotReady
          expr: gdpruler_store_condition{type="Ready"} == 0
          for: 10m
          labels: {severity: critical}
          annotations: {summary: A store is not ready. Run kubectl gdpruler status.}
        - alert: GdprulerResourcesStalled
          expr: gdpruler_store_stalled_resources > 0
          for: 10m
          labels: {severity: warning}
          annotations: {summary: Resources of a store are invalid, and not in force as written.}
        - alert: GdprulerLogInconsistent
          expr: gdpruler_store_condition{type="LogConsistent"} == 0
          labels: {severity: critical}
          annotations: {summary: An audit log was changed, rolled back or forked.}
        - alert: GdprulerDataRestored
          expr: gdpruler_store_condition{type="Restored"} == 1
          labels: {severity: warning}
          annotations: {summary: An enforcer started on older data than it last wrote.}
        - alert: GdprulerKeyRefused
          expr: increase(gdpruler_operator_refusals_total[10m]) > 0
          labels: {severity: warning}
          annotations: {summary: A pod asked for a store's keys and was refused.}
{{- end }}
