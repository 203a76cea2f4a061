role: node
peers: peers
expect_peers: 3
admin: ":9080"
admin_token_file: admin.token
network_key_file: /run/iecdn/network.key
content_key_file: /run/iecdn/content.key
data_dir: /var/lib/iecdn/node
cache: 128MiB
disk: 1GiB
sites: [{hosts: "*", origins: "http://origin:8000"}]
