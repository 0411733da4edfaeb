# From the root of the repository: docker build -f deploy/Dockerfile -t waypost .
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    cargo build --release --locked -p waypost \
    && install -s target/release/waypost /usr/local/bin/waypost

FROM debian:bookworm-slim
RUN groupadd --gid 10001 waypost \
    && useradd --uid 10001 --gid 10001 --no-create-home --home-dir /data --shell /usr/sbin/nologin waypost \
    && install -d -m 700 -o 10001 -g 10001 /data
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /usr/local/bin/waypost /usr/local/bin/

# The admin listener stays on loopback until WAYPOST_ADMIN_LISTEN and WAYPOST_ADMIN_TOKEN open it.
ENV WAYPOST_LISTEN=0.0.0.0:3001 WAYPOST_DATA_DIR=/data
USER 10001:10001
VOLUME /data
EXPOSE 3001 9901
HEALTHCHECK --interval=10s --start-period=30s \
    CMD ["bash", "-c", "exec 3<>/dev/tcp/127.0.0.1/9901 && printf 'GET /readyz HTTP/1.0\\r\\n\\r\\n' >&3 && read -r _ status _ <&3 && test $status = 200"]
ENTRYPOINT ["waypost"]
CMD ["serve"]
