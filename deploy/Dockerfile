# `make images` builds the static programs into bin/image, and then these two.

FROM scratch AS lab
COPY bin/image/pcache-lab /pcache-lab
USER 65532:65532
ENTRYPOINT ["/pcache-lab"]

FROM scratch AS node
COPY bin/image/pcached /pcached
# An empty folder, so that a new volume belongs to the user.
COPY --chown=65532:65532 bin/image/data /data
USER 65532:65532
ENV PCACHE_LISTEN=:3128 PCACHE_ADMIN=:9128 PCACHE_DIR=/data
VOLUME /data
EXPOSE 3128 4128 9128
HEALTHCHECK --interval=30s --timeout=20s --retries=3 CMD ["/pcached", "ready"]
ENTRYPOINT ["/pcached"]
