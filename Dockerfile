# One image with the database and its Kubernetes operator.
# docker build -t tickwell .
# docker run -e TICKWELL_ADMIN_PASSWORD -p 8440:8440 -p 8815:8815 -p 8848:8848 -p 5433:5433 -v tickwell:/data tickwell

FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry --mount=type=cache,target=/src/target \
    cargo build --locked --release && install -s -D -t /out target/release/tickwell target/release/tickwell-operator

FROM debian:bookworm-slim
# The certificates are for S3 and OTLP over TLS.
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --create-home tickwell && install -d -o tickwell -g tickwell /data
COPY --from=build /out/ /usr/local/bin/
COPY LICENSE /usr/share/doc/tickwell/LICENSE
# A node that listens beyond loopback refuses to start without TICKWELL_ADMIN_PASSWORD.
# TICKWELL_URL makes `tickwell sql` in the container talk to the node, rather than open its folder.
ENV TICKWELL_DATA_DIR=/data \
    TICKWELL_HTTP_ADDR=0.0.0.0:8440 \
    TICKWELL_FLIGHT_ADDR=0.0.0.0:8815 \
    TICKWELL_URL=http://127.0.0.1:8440
USER 10001
VOLUME /data
EXPOSE 8440 8815 8848 5433
ENTRYPOINT ["tickwell"]
CMD ["serve"]
