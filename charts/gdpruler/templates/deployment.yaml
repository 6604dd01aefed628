{{- $confidential := .Values.confidential }}
{{- $resources := deepCopy .Values.resources }}
{{- with $confidential.deviceResource }}
{{- $resources = merge $resources (dict "limits" (dict . 1)) }}
{{- end }}
{{- $asRoot := ternary $confidential.runAsRoot (eq $confidential.deviceResource "amd.com/sev-snp") (kindIs "bool" $confidential.runAsRoot) }}
{{- $assignsUsers := ternary .Values.platformAssignsUsers (.Capabilities.APIVersions.Has "security.openshift.io/v1") (kindIs "bool" .Values.platformAssignsUsers) }}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "gdpruler.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "gdpruler.labels" . | nindent 4 }}
spec:
  replicas: {{ .Values.replicas | default 2 }}
  # Release 0.1.0 knows no Lease, so it must never run beside a later one.
  strategy: {type: Recreate}
  selector:
    matchLabels: {{- include "gdpruler.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "gdpruler.labels" . | nindent 8 }}
      annotations: {{- toYaml .Values.podAnnotations | nindent 8 }}
    spec:
      serviceAccountName: {{ include "gdpruler.name" . }}
      enableServiceLinks: false
      terminationGracePeriodSeconds: 20
      securityContext: {{- toYaml .Values.podSecurityContext | nindent 8 }}
      {{- with .Values.imagePullSecrets }}
      imagePullSecrets:
        {{- range . }}
        - name: {{ quote . }}
        {{- end }}
      {{- end }}
      {{- range $field := list "nodeSelector" "tolerations" "affinity" "priorityClassName" "runtimeClassName" }}
      {{- with get $.Values $field }}
      {{ $field }}: {{ toJson . }}
      {{- end }}
      {{- end }}
      {{- if not .Values.affinity }}
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels: {{- include "gdpruler.selector" . | nindent 20 }}
      {{- end }}
      containers:
        - name: operator
          image: {{ include "gdpruler.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          # An image that is older than the chart does not start, since it could not read every resource.
          command: [gdpruler-operator, {{ printf "--chart-version=%s" .Chart.AppVersion | quote }}]
          env:
            # kopf would otherwise look for a user name, which this user id does not have.
            - {name: POD_ID, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            - {name: GDPRULER_POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
            - {name: GDPRULER_NAMESPACE, value: {{ .Release.Namespace | quote }}}
            - {name: GDPRULER_NAME, value: {{ include "gdpruler.name" . | quote }}}
            - {name: GDPRULER_IMAGE, value: {{ include "gdpruler.image" . | quote }}}
            - {name: GDPRULER_REDIS_IMAGE, value: {{ .Values.redis.image | quote }}}
            - {name: GDPRULER_PULL_POLICY, value: {{ .Values.image.pullPolicy | quote }}}
            - {name: GDPRULER_PULL_SECRETS, value: {{ join " " .Values.imagePullSecrets | quote }}}
            - {name: GDPRULER_WATCH_NAMESPACE, value: {{ .Values.watchNamespace | quote }}}
            - {name: GDPRULER_ALLOW_SIMULATED, value: {{ .Values.allowSimulated | quote }}}
            - {name: GDPRULER_PLATFORM_ASSIGNS_USERS, value: {{ $assignsUsers | quote }}}
            - {name: GDPRULER_TEE, value: {{ $confidential.tee | default (ternary "simulated" "" .Values.allowSimulated) | quote }}}
            {{- if $confidential.certificateBundle }}
            - {name: GDPRULER_CERTIFICATE_BUNDLE, value: /certificates}
            {{- end }}
            - {name: GDPRULER_CLUSTER_DOMAIN, value: {{ .Values.clusterDomain | quote }}}
            - {name: GDPRULER_RESYNC_SECONDS, value: {{ .Values.resyncSeconds | quote }}}
            - {name: GDPRULER_ENFORCER_ENVIRONMENT, value: {{ toJson .Values.enforcerEnvironment | quote }}}
            {{- range $name, $value := .Values.environment }}
            - {name: {{ quote $name }}, value: {{ quote $value }}}
            {{- end }}
          ports:
            - {name: link, containerPort: 8443}
            - {name: health, containerPort: 8081}
          startupProbe:
            httpGet: {path: /healthz, port: health}
            periodSeconds: 1
            timeoutSeconds: 5
            failureThreshold: 180
          # Fails when a watch has ended, or no longer delivers what a fresh list shows.
          livenessProbe:
            httpGet: {path: /healthz, port: health}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: health}
            periodSeconds: 2
            timeoutSeconds: 5
          resources: {{- toYaml $resources | nindent 12 }}
          securityContext:
            readOnlyRootFilesystem: true
            {{- if $confidential.hostDevice }}
            privileged: true
            runAsNonRoot: false
            runAsUser: 0
            {{- else }}
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            {{- if $asRoot }}
            runAsNonRoot: false
            runAsUser: 0
            {{- end }}
            {{- end }}
          {{- if or $confidential.hostDevice $confidential.certificateBundle }}
          volumeMounts:
            {{- with $confidential.hostDevice }}
            - {name: device, mountPath: {{ quote . }}}
            {{- end }}
            {{- if $confidential.certificateBundle }}
            - {name: certificates, mountPath: /certificates, readOnly: true}
            {{- end }}
      volumes:
        {{- with $confidential.hostDevice }}
        - {name: device, hostPath: {path: {{ quote . }}}}
        {{- end }}
        {{- with $confidential.certificateBundle }}
        - {name: certificates, configMap: {name: {{ quote . }}}}
        {{- end }}
          {{- end }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ include "gdpruler.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "gdpruler.labels" . | nindent 4 }}
spec:
  selector: {{- include "gdpruler.selector" . | nindent 4 }}
  ports:
    - {name: link, port: 8443, targetPort: link}
{{- if gt (int (.Values.replicas | default 2)) 1 }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "gdpruler.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "gdpruler.labels" . | nindent 4 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "gdpruler.selector" . | nindent 6 }}
{{- end }}
