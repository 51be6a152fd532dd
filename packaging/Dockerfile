# From the top of the checkout: docker build -f packaging/Dockerfile -t shoal:0.1.0 .

FROM rust:1.95-bookworm AS build
WORKDIR /src
# These come first, so that a change to the sources installs nothing again.
COPY scripts/setup.sh scripts/packages.sh scripts/
RUN scripts/setup.sh
COPY . .
RUN cargo build --locked --release -p shoal-node -p shoalctl \
    && strip target/release/shoald target/release/shoalctl

# The same Debian release as above, whose RocksDB the node is linked to. The Debian package is of
# no use here: installing it makes a secret, which every copy of the image would share.
FROM debian:bookworm-slim
# Debian's archive drops old versions, so a pinned one would break the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates librocksdb7.8 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --home-dir /var/lib/shoal --shell /usr/sbin/nologin --no-log-init shoal \
    && install -d -o shoal -g shoal -m 700 /var/lib/shoal
COPY --from=build /src/target/release/shoald /src/target/release/shoalctl /usr/bin/

# The defaults are on loopback, which nothing outside a container reaches.
ENV SHOAL_LISTEN=0.0.0.0:8080 \
    SHOAL_PEER_LISTEN=0.0.0.0:7946 \
    SHOAL_ADMIN_LISTEN=0.0.0.0:7947 \
    SHOAL_DATA_DIR=/var/lib/shoal
# A number, so that Kubernetes can tell that it is not root.
USER 10001:10001
VOLUME /var/lib/shoal
EXPOSE 8080 7946/udp 7947
ENTRYPOINT ["shoald"]
