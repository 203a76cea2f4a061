# A cache: systemctl enable --now iecdn@node
# Without sites it serves a demo. All keys: /usr/share/doc/iecdn/docs/configuration.md
role: node
listen: 127.0.0.1:8080
data_dir: /var/lib/iecdn/node
cache: 512MiB
disk: 10GiB
#sites:
#  - hosts: [www.example.com]
#    origins: [https://origin.example.com]

# For several machines, give each this file and the keys from "iecdn keygen".
#peers: [cache-1.internal, cache-2.internal, cache-3.internal]
#network_key_file: network.key
#content_key_file: content.key
