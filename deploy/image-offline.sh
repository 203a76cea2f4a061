#!/bin/sh
# Builds the image "iecdn" with this machine's Go and CA roots, and pulls nothing:
# it runs only the Dockerfile's last stage.
set -eu
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
deploy/image-root.sh "$work/image"
sed -n '/^FROM scratch/,$ { s/ --from=build//; p; }' Dockerfile >"$work/Dockerfile"
docker build -q -t iecdn "$work"
