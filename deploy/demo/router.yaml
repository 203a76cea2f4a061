role: router
network_key_file: /var/lib/iecdn/network.key
nrs: nrs:7500
# The name "router" stands for every router, so each links to all others.
neighbours: [egress:7400, router:7400]
