replicas: 3
image: iecdn
imagePullPolicy: IfNotPresent

# The Secret that holds network.key, content.key and admin.token.
keysSecret: iecdn-keys

# Keys of the node's config. The chart adds its addresses, peers, key files and data directory.
config:
  cache: 1GiB
  disk: 16GiB
  sites: []

# Each node's volume, which must be larger than config.disk.
storage:
  size: 20Gi
  className: ""

# Give a node its cache, an eighth of that, its disk's size over 64, and 512 MiB.
resources:
  requests: {cpu: "1", memory: 2Gi}
  limits: {memory: 2Gi}

service:
  type: ClusterIP
  port: 80
  # With a port, the nodes serve HTTPS too. The config then needs acme_hosts or certificates.
  httpsPort: 0

clusterDomain: cluster.local
nodeSelector: {}
tolerations: []

serviceMonitor:
  enabled: false
  interval: 30s
