# A whole network in one process: systemctl enable --now iecdn@up
# Without sites it serves a demo. All keys: /usr/share/doc/iecdn/docs/configuration.md
role: up
listen: 127.0.0.1:8080
routers: 1
data_dir: /var/lib/iecdn/up
disk: 10GiB
#sites:
#  - hosts: [www.example.com]
#    origins: [https://origin.example.com]
