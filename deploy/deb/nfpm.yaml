# The Debian package. deploy/dist.sh sets the variables.
name: pcache
arch: ${DEB_ARCH}
version: ${DEB_VERSION}
version_schema: none
section: net
priority: optional
maintainer: The PCache developers
description: |-
  peer-to-peer caching HTTP proxy
  Each machine runs pcached, a forward proxy. The nodes find each other and act
  as one large cache, so that a file crosses the uplink once.
depends: [passwd]
recommends: [ca-certificates]

contents:
  - {src: "${DEB_BIN}/pcached", dst: /usr/bin/pcached, expand: true, file_info: {mode: 0755}}
  - {src: "${DEB_BIN}/pcache-lab", dst: /usr/bin/pcache-lab, expand: true, file_info: {mode: 0755}}
  - {src: deploy/systemd/pcached.service, dst: /lib/systemd/system/pcached.service, file_info: {mode: 0644}}
  # It may come to hold passwords. postinst gives it to the service's group.
  - {src: deploy/pcached.toml, dst: /etc/pcache/pcached.toml, type: config, file_info: {mode: 0640}}
  - {src: deploy/deb/logrotate, dst: /etc/logrotate.d/pcache, type: config, file_info: {mode: 0644}}
  - {src: README.md, dst: /usr/share/doc/pcache/README.md, file_info: {mode: 0644}}
  - {src: docs/*.md, dst: /usr/share/doc/pcache/docs/, file_info: {mode: 0644}}

scripts:
  postinstall: deploy/deb/postinst
  preremove: deploy/deb/prerm
  postremove: deploy/deb/postrm
