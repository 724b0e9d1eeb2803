#!/bin/sh
# Builds the archives and the Debian packages into dist/. `make dist` runs it.
#
# Usage: packaging/dist.sh VERSION LDFLAGS ARCH...
set -eu
version=$1 ldflags=$2
shift 2

# The same commit gives the same bytes.
SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct 2>/dev/null || date +%s)}
export SOURCE_DATE_EPOCH CGO_ENABLED=0 LC_ALL=C
umask 022
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
trap 'exit 1' INT TERM
rm -rf dist
mkdir dist

# What is the same for every architecture, laid out as under /usr.
share() {
	usr=$work/usr
	go run -trimpath -tags manual -ldflags "$ldflags" ./cmd/nosd manual "$usr/share"
	gzip -9n "$usr"/share/man/*/*
	install -Dm644 -t "$usr/share/yang/modules/nosd" config/yang/*.yang
	install -Dm644 -t "$usr/lib/systemd/system" packaging/systemd/*
	doc=$usr/share/doc/nosd
	install -Dm644 -t "$doc" README.md LICENSE
	cp -R docs "$doc"
	install -Dm644 -t "$doc/examples" packaging/nosd.yaml
	licenses >"$doc/copyright"
}

# The programs are static, so they carry the terms of all that is linked in.
licenses() {
	echo "nosd is under the Apache License 2.0, in the file LICENSE. It contains Go's"
	echo "standard library and these modules, under their own terms."
	{
		echo "Go $(go env GOROOT)"
		go list -deps -f '{{with .Module}}{{if not .Main}}{{.Path}} {{.Dir}}{{end}}{{end}}' ./cmd/...
	} | sort -u | while read -r module dir; do
		for file in "$dir"/LICENSE* "$dir"/NOTICE* "$dir"/COPYING*; do
			if [ -f "$file" ]; then
				printf '\n======== %s: %s\n\n' "$module" "${file##*/}"
				cat "$file"
			fi
		done
	done
}

archive() {
	name=nosd-$version-linux-$arch
	tar -C "$root" --transform "s|^usr|$name|" --sort=name --mtime="@$SOURCE_DATE_EPOCH" \
		--owner=0 --group=0 --numeric-owner -c usr | gzip -n >"dist/$name.tar.gz"
}

package() {
	install -Dm640 packaging/nosd.yaml "$root/etc/nosd/nosd.yaml"
	install -Dm644 packaging/nosd.default "$root/etc/default/nosd"
	size=$(du -sk --apparent-size "$root" | cut -f1)
	install -Dm755 -t "$root/DEBIAN" packaging/debian/postinst packaging/debian/prerm packaging/debian/postrm
	install -m644 -t "$root/DEBIAN" packaging/debian/conffiles
	# A Debian version starts with a digit, and a bare commit name may not.
	case $version in
	v[0-9]*) number=${version#v} ;;
	[0-9]*.*) number=$version ;;
	*) number=0~$version ;;
	esac
	sed "s/@VERSION@/$number/; s/@ARCH@/$arch/; s/@SIZE@/$size/" packaging/debian/control >"$root/DEBIAN/control"
	(cd "$root" && find usr -type f | sort | xargs md5sum >DEBIAN/md5sums)
	dpkg-deb --root-owner-group -Zgzip --build "$root" dist >/dev/null
}

share
for arch; do
	root=$work/$arch
	mkdir "$root"
	cp -R "$work/usr" "$root"
	GOOS=linux GOARCH=$arch go build -trimpath -ldflags "-s $ldflags" -o "$root/usr/bin/" ./cmd/...
	archive
	if command -v dpkg-deb >/dev/null; then
		package
	else
		echo "dpkg-deb is not installed, so there is no .deb for $arch" >&2
	fi
done
(cd dist && sha256sum nosd* >SHA256SUMS)
ls -1 dist
