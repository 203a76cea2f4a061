#!/bin/sh
# Puts the files of the image into a directory. Run it at the top of the checkout.
set -eu
mkdir -p "$1/files/bin" "$1/files/etc/ssl/certs" "$1/state"
CGO_ENABLED=0 GOOS=linux go build -ldflags=-s -o "$1/files/bin/iecdn" ./cmd/iecdn
for roots in /etc/ssl/certs/ca-certificates.crt /etc/pki/tls/certs/ca-bundle.crt /etc/ssl/cert.pem; do
	if [ -f "$roots" ]; then
		exec install -m 644 "$roots" "$1/files/etc/ssl/certs/ca-certificates.crt"
	fi
done
echo "no CA roots found on this machine" >&2
exit 1
