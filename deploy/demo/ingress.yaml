role: ingress
network_key_file: /var/lib/iecdn/network.key
content_key_file: /var/lib/iecdn/content.key
nrs: nrs:7500
neighbours: router:7400
admin: ":9080"
admin_token_file: admin.token
