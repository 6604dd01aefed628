image:
  # The image of the operator. The enforcers run the same image.
  repository: gdpruler
  # The image's tag. If empty, it is the chart's version. An image that is older than the chart does not start.
  tag: ""
  # The pull policy for the operator's pods and for the stores' pods.
  pullPolicy: IfNotPresent
# The names of Secrets for pulling images. Each must exist in the operator's namespace and in every store's.
imagePullSecrets: []

# How many replicas of the operator run. One of them leads, and another takes over within seconds if it fails.
replicas: 2

redis:
  # The image of the Redis in each store's pods, unless the store names another.
  image: redis:7

# Whether a store may have `confidential.tee: simulated`. Simulated evidence proves nothing about where an enforcer
# runs, so allow it only for development.
allowSimulated: false

# If true, the pods of a new store name no user or group, and the platform assigns them. If null, this is true on
# OpenShift and false elsewhere.
platformAssignsUsers: null

confidential:
  # The confidential hardware that the operator itself runs on: `sev-snp`, `azure-snp` or `tdx`. `gdpruler unseal`
  # verifies the operator's evidence before it sends a key. If empty, the evidence is simulated under `allowSimulated`,
  # and otherwise there is none. Use `nodeSelector` or `runtimeClassName` to put the operator on that hardware.
  tee: ""
  # The resource through which a device plugin gives the operator its attestation device, such as `amd.com/sev-snp`.
  deviceResource: ""
  # Whether the operator runs as user 0 with no capabilities. If null, it does so only for `amd.com/sev-snp`, a device
  # that only root may open.
  runAsRoot: null
  # Without a device plugin, the attestation device's path on the node: `/dev/sev-guest`, `/dev/tpmrm0` or
  # `/sys/kernel/config`. Setting it makes the operator's container privileged.
  hostDevice: ""
  # The name of a ConfigMap with the hardware vendors' certificates and revocation lists, for a cluster that cannot
  # download them.
  certificateBundle: ""

# If set, the operator serves only this namespace, and has no right to other namespaces' stores and Secrets. If empty,
# it serves all namespaces.
watchNamespace: ""
# The cluster's DNS domain. It goes into the names in the enforcers' certificates.
clusterDomain: cluster.local
# How often, in seconds, the operator lists all resources again, in case a watch has missed a change. It also does so
# whenever a watch was interrupted.
resyncSeconds: 900

crds:
  # Whether the chart installs and upgrades the CRDs. Turn it off for a second release on the same cluster.
  install: true
  # Whether the CRDs stay when the chart is uninstalled. If false, uninstalling deletes every store and every other
  # gdpruler resource in the cluster.
  keep: true
  # Whether to install an admission policy that refuses the CRDs and the operator of an earlier release. An earlier
  # release would drop the fields that it does not know, such as a legal hold.
  refuseDowngrade: true

rbac:
  # Whether to add gdpruler's kinds to the built-in roles. `edit` and `admin` may then write all kinds. `view` may read
  # all but DataOwners and ErasureRequests, which are about people.
  aggregate: true

# Further environment variables for the operator, such as `{HTTPS_PROXY: "http://proxy:3128"}`.
environment: {}
# Further environment variables for every enforcer. Changing them restarts the stores' pods.
enforcerEnvironment: {}

resources:
  # The CPU and the memory that the operator's container requests.
  requests: {cpu: 50m, memory: 128Mi}
  # The limits of the operator's container.
  limits: {memory: 512Mi}
# The security context of the operator's pods.
podSecurityContext: {runAsNonRoot: true, seccompProfile: {type: RuntimeDefault}}
# Annotations for the operator's pods.
podAnnotations: {}
# The node selector of the operator's pods.
nodeSelector: {}
# The tolerations of the operator's pods.
tolerations: []
# The affinity of the operator's pods. If empty, the replicas prefer different nodes.
affinity: {}
# The PriorityClass of the operator's pods.
priorityClassName: ""
# The RuntimeClass of the operator's pods.
runtimeClassName: ""

podMonitor:
  # Whether to create PodMonitors for the operator and the enforcers. This needs the Prometheus operator's CRDs.
  enabled: false
  # The labels by which your Prometheus selects PodMonitors.
  labels: {}
  # How often Prometheus scrapes each pod.
  interval: 30s
prometheusRule:
  # Whether to create a PrometheusRule with the alerts. This needs the Prometheus operator's CRDs.
  enabled: false
  # The labels by which your Prometheus selects PrometheusRules.
  labels: {}
dashboard:
  # Whether to create a ConfigMap with the Grafana dashboard.
  enabled: false
  # The labels by which Grafana's sidecar finds that ConfigMap.
  labels: {grafana_dashboard: "1"}
