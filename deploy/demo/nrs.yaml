role: nrs
name: nrs
network_key_file: /var/lib/iecdn/network.key
data_dir: /var/lib/iecdn/nrs
