#!/bin/sh
# Points containerd at the mirror for each registry in PCACHE_MIRROR, and gives the node its folder.
# Usage: prepare-host.sh CERTS_D DATA
set -eu
certs=$1 data=$2 hosts=$(dirname "$0")/hosts.toml

ours() { [ -f "$1" ] && [ "$(head -n 1 "$1")" = "$(head -n 1 "$hosts")" ]; }

# Some registries may have left the list.
for file in "$certs"/*/hosts.toml; do
	if ours "$file"; then
		rm "$file"
		rmdir "$(dirname "$file")" 2>/dev/null || true
	fi
done

set -f
for registry in $(echo "${PCACHE_MIRROR:-}" | tr ',A-Z' ' a-z'); do
	case $registry in
	oci | all | .* | *[!a-z0-9.-]*)
		echo "$registry is not one registry's name, so it gets no hosts.toml" >&2
		continue
		;;
	esac
	# A hosts.toml would also hide the certificates in such a folder.
	if [ -n "$(ls -A "$certs/$registry" 2>/dev/null)" ]; then
		echo "$registry has settings of its own in certs.d, which stay as they are" >&2
		continue
	fi
	mkdir -p "$certs/$registry"
	# containerd may read the file at any moment.
	cp "$hosts" "$certs/.pcache.toml"
	mv "$certs/.pcache.toml" "$certs/$registry/hosts.toml"
done

chown "${OWNER:-65532:65532}" "$data"
