#!/bin/sh
# Prints the name of a Prometheus image that is on this machine: the official
# one, or where that cannot be pulled, one made from Debian's packages.
set -eu
official=prom/prometheus:v3.5.0 debian=pcache-prometheus:debian

for image in $official $debian; do
	if docker image inspect $image >/dev/null 2>&1; then
		echo $image
		exit
	fi
done
if docker pull $official >&2; then
	echo $official
	exit
fi
if ! command -v apt-get >/dev/null; then
	echo "cannot pull $official, and there is no apt-get to make an image with; name one in PROMETHEUS_IMAGE" >&2
	exit 1
fi

echo "cannot pull $official; making an image from Debian's package" >&2
stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT
trap 'exit 1' INT TERM
umask 022
chmod 755 "$stage"
cd "$stage"
mkdir -p lists/partial cache root/prometheus
# With lists of its own this needs no root, and changes nothing on the machine.
apt="-qq -o Dir::State::Lists=$stage/lists -o Dir::Cache=$stage/cache -o APT::Sandbox::User=$(id -un)"
apt-get $apt update >&2
# The web pages need the scripts and fonts, and the programs only the C library.
pages=$(apt-cache $apt depends --recurse --important prometheus | grep -E '^(libjs-|fonts-glyphicons|node-(jquery|moment|mustache|popper))' | sort -u)
apt-get $apt download prometheus libc6 $pages >&2
for package in *.deb; do dpkg-deb -x "$package" root; done
# Where /usr is merged, no package brings the links that lead to the loader.
for folder in lib lib64; do
	[ -e root/$folder ] || ln -s usr/$folder root/$folder
done
chmod 1777 root/prometheus
tar -C root --owner=0 --group=0 -c . | docker import \
	-c 'USER 65534:65534' -c 'VOLUME /prometheus' -c 'WORKDIR /prometheus' -c 'ENV PATH=/usr/bin' -c 'ENTRYPOINT ["prometheus"]' \
	- $debian >&2
echo $debian
