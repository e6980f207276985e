#   docker build -f packaging/Dockerfile -t tokengate .
# The tests cannot pull an image, so they have NOT RUN the first stage. They run its last line on the host instead.
FROM docker.io/library/rust:1-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked
RUN packaging/lay-out-image target/release/tokengate /image

FROM scratch
COPY --from=build /image /
COPY --from=build --chown=65532:65532 /image/var/lib /var/lib
USER 65532:65532
# The image listens on every address, so a forgotten token locks the gate rather than opening it.
ENV TOKENGATE_LISTEN=0.0.0.0:8080 \
    TOKENGATE_AUTH__REQUIRED=true \
    TOKENGATE_CONTROL_SOCKET=/dev/shm/tokengate.sock \
    PATH=/usr/bin
EXPOSE 8080
HEALTHCHECK --interval=15s --timeout=6s CMD ["/usr/bin/tokengate", "health"]
ENTRYPOINT ["/usr/bin/tokengate"]
CMD ["serve"]
