role: edge
network_key_file: /var/lib/iecdn/network.key
nrs: nrs:7500
ingresses: [http://ingress-1:8080, http://ingress-2:8080]
