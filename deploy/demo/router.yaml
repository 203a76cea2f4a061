role: router
network_key_file: /var/lib/iecdn/network.key
nrs: nrs:7500
