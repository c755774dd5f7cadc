# Any two Debian images of one release will do, the first with Rust and a C compiler.
ARG BUILD_BASE=rust:1-bookworm
ARG BASE=debian:bookworm-slim

FROM ${BUILD_BASE} AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/src/target \
    cargo build --locked --release -p hawker -p hawker-move \
    && install -s -D -t /out target/release/hawker target/release/hawker-move

FROM ${BASE}
# Compose files call redis-cli in their health checks. The ids are those that own the volumes of Redis's own image.
RUN groupadd --system --gid 999 hawker \
    && useradd --system --uid 999 --gid 999 --home-dir /data hawker \
    && install -d -o hawker -g hawker /data \
    && apt-get update \
    && apt-get install -y --no-install-recommends redis-tools \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /out/ /usr/local/bin/
COPY packaging/container/bin/ /usr/local/bin/

USER 999:999
WORKDIR /data
VOLUME /data
EXPOSE 6379
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s CMD ["hawker-health"]
ENTRYPOINT ["hawker-entrypoint"]
CMD ["redis-server"]
