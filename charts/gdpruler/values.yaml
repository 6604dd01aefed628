# The operator's image, which the enforcers run too.
image:
  repository: gdpruler
  tag: ""  # by default the chart's appVersion
  pullPolicy: IfNotPresent
# Names of Secrets. Those for enforcers must exist in each store's namespace.
imagePullSecrets: []

# One leads, and the others take over within seconds.
replicas: 2

redis:
  image: redis:7

# Accept `confidential.tee: simulated`. Such evidence proves nothing: for development only.
allowSimulated: false

# New stores' pods name no user or group, and take those that the platform gives them. Null: on OpenShift.
platformAssignsUsers: null

# The operator's own evidence, which `gdpruler unseal` verifies. Place it with nodeSelector or runtimeClassName.
confidential:
  # sev-snp, azure-snp or tdx. Empty: simulated if that is allowed, and otherwise none.
  tee: ""
  # A device plugin's resource, such as amd.com/sev-snp.
  deviceResource: ""
  # Runs the operator as user 0 with no capabilities. Null: only for amd.com/sev-snp, which root alone may open.
  runAsRoot: null
  # Or a path on the node, which makes the operator privileged: /dev/sev-guest, /dev/tpmrm0, /sys/kernel/config.
  hostDevice: ""
  # A ConfigMap of vendors' certificates and revocation lists, for a site that cannot fetch them.
  certificateBundle: ""

# Watch this one namespace, with a Role instead of a ClusterRole. Empty: all of them.
watchNamespace: ""
clusterDomain: cluster.local
# How often the operator checks all its watches against fresh lists. After a gap in one, it does so at once.
resyncSeconds: 900

crds:
  # Turn off for a second release on the same Kubernetes.
  install: true
  # Uninstalling leaves the CRDs, and so every resource and store, in place.
  keep: true
  # The API server refuses older CRDs and an older operator, which would drop fields such as a legal hold.
  refuseDowngrade: true

rbac:
  # Adds the resources to the built-in view, edit and admin roles.
  aggregate: true

# Further environment variables, by name, such as HTTPS_PROXY.
environment: {}
enforcerEnvironment: {}

resources:
  requests: {cpu: 50m, memory: 128Mi}
  limits: {memory: 512Mi}
podSecurityContext:
  runAsNonRoot: true
  seccompProfile: {type: RuntimeDefault}
podAnnotations: {}
nodeSelector: {}
tolerations: []
# By default the replicas prefer different nodes.
affinity: {}
priorityClassName: ""
runtimeClassName: ""

# Both need the Prometheus operator's CRDs.
podMonitor:
  enabled: false
  labels: {}
  interval: 30s
prometheusRule:
  enabled: false
  labels: {}
# A ConfigMap, with the label that Grafana's sidecar looks for.
dashboard:
  enabled: false
  labels: {grafana_dashboard: "1"}
