#!/bin/sh
# Builds the binaries, the Debian packages and their checksums. `make dist` runs it.
# Usage: NFPM=COMMAND deploy/dist.sh VERSION FOLDER OS/ARCH...
set -eu
version=$1 out=$2
shift 2

case ${version#v} in
[0-9]*) ;;
*) echo "VERSION must be like v1.2.3, not '$version'" >&2 && exit 2 ;;
esac
# To dpkg, a tilde marks what comes before a release. A description of commits
# after a tag (1.2.3-4-gabcdef) must sort after it.
deb_version=$(echo "${version#v}" | sed -E 's/-([0-9]+)-g([0-9a-f]+)$/+\1.g\2/; s/-/~/; s/-/./g')

export CGO_ENABLED=0
# With the commit's time in them, the packages of one commit are always the same.
SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct 2>/dev/null || date +%s)}
export SOURCE_DATE_EPOCH

stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT
trap 'exit 1' INT TERM
mkdir "$stage/files"

for platform; do
	os=${platform%/*} arch=${platform#*/} suffix=
	[ "$os" != windows ] || suffix=.exe
	echo "building $version for $platform"
	GOOS=$os GOARCH=$arch go build -trimpath -ldflags "-s -w -X main.release=$version" -o "$stage/bin/" ./cmd/pcached ./cmd/pcache-lab
	if [ "$os" = linux ]; then
		DEB_ARCH=$arch DEB_VERSION=$deb_version DEB_BIN=$stage/bin \
			$NFPM package --config deploy/deb/nfpm.yaml --packager deb --target "$stage/files/pcache_${version#v}_$arch.deb" >/dev/null
	fi
	for program in pcached pcache-lab; do
		mv "$stage/bin/$program$suffix" "$stage/files/${program}_${version#v}_${os}_$arch$suffix"
	done
done

sum='sha256sum'
command -v sha256sum >/dev/null || sum='shasum -a 256'
(cd "$stage/files" && $sum pcache* >SHA256SUMS)

mkdir -p "$out"
rm -f "$out"/pcached_* "$out"/pcache-lab_* "$out"/pcache_*.deb
mv "$stage"/files/* "$out"
ls "$out"
