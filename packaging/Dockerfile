# NOT RUN: no test builds or runs this image.
#   docker build -f packaging/Dockerfile -t tokengate .
FROM rust:1-bookworm AS build
WORKDIR /src
COPY Cargo.toml Cargo.lock README.md ./
COPY src src
COPY tests tests
RUN cargo build --release --locked

FROM gcr.io/distroless/cc-debian12:nonroot
COPY --from=build /src/target/release/tokengate /usr/bin/tokengate
# The image listens on every address, so a forgotten token locks the gate rather than opening it.
ENV TOKENGATE_LISTEN=0.0.0.0:8080 \
    TOKENGATE_AUTH__REQUIRED=true \
    TOKENGATE_CONTROL_SOCKET=/tmp/tokengate.sock
EXPOSE 8080
HEALTHCHECK --interval=15s --timeout=6s CMD ["/usr/bin/tokengate", "health"]
ENTRYPOINT ["/usr/bin/tokengate"]
CMD ["serve"]
