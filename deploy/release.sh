#!/bin/sh
# Builds archives for Linux and macOS, and Debian packages, into dist/.
# Usage: deploy/release.sh VERSION [OS/ARCH...]
set -eu
umask 022
cd "$(dirname "$0")/.."
version=${1:?give a version, such as 1.0.0}
shift
[ $# -gt 0 ] || set -- linux/amd64 linux/arm64 darwin/amd64 darwin/arm64
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir -p dist

package() { # architecture
	root=$work/deb-$1
	install -Dm755 "$work/iecdn" "$root/usr/bin/iecdn"
	install -Dm644 deploy/debian/iecdn@.service "$root/lib/systemd/system/iecdn@.service"
	install -Dm644 deploy/debian/sysctl.conf "$root/usr/lib/sysctl.d/60-iecdn.conf"
	install -Dm644 -t "$root/etc/iecdn" deploy/debian/node.yaml deploy/debian/up.yaml
	install -Dm644 "$work/completion" "$root/usr/share/bash-completion/completions/iecdn"
	install -Dm644 -t "$root/usr/share/doc/iecdn" README.md deploy/monitoring/*
	cp -R docs "$root/usr/share/doc/iecdn"
	install -Dm755 -t "$root/DEBIAN" deploy/debian/postinst deploy/debian/prerm
	printf '/etc/iecdn/%s.yaml\n' node up >"$root/DEBIAN/conffiles"
	sed "s/VERSION/$version/; s/ARCHITECTURE/$1/" deploy/debian/control >"$root/DEBIAN/control"
	dpkg-deb --root-owner-group -Zgzip --build "$root" "dist/iecdn_${version}_$1.deb"
}

go run ./cmd/iecdn completion bash >"$work/completion"
for target; do
	os=${target%/*} arch=${target#*/}
	CGO_ENABLED=0 GOOS=$os GOARCH=$arch go build -trimpath -ldflags="-s -X github.com/iecdn/iecdn/internal/base/version.release=$version" -o "$work/iecdn" ./cmd/iecdn
	tar -czf "dist/iecdn_${version}_${os}_$arch.tar.gz" README.md docs -C "$work" iecdn
	[ "$os" != linux ] || package "$arch"
done
cd dist && sha256sum iecdn_"$version"_* >SHA256SUMS
