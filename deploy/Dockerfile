# From the repository's root: docker build -f deploy/Dockerfile -t sluice .
FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN CGO_ENABLED=0 go build -trimpath -o /out/sluice ./cmd/sluice && mkdir /out/data

FROM gcr.io/distroless/static-debian12:nonroot
COPY --from=build /out/sluice /usr/local/bin/sluice
# A new volume takes its owner from this directory.
COPY --from=build --chown=65532:65532 /out/data /var/lib/sluice
# A number, so that Kubernetes can tell that it is not root.
USER 65532:65532
# These addresses are beyond loopback, so the configuration needs tokens.
ENV SLUICE_CONFIG=/etc/sluice/sluice.yaml \
    SLUICE_DATA_DIR=/var/lib/sluice \
    SLUICE_HTTP_ADDR=:8080 \
    SLUICE_GATEWAY_ADDR=:8081 \
    SLUICE_NATS_ADDR=:4222
EXPOSE 8080 8081 4222
VOLUME /var/lib/sluice
ENTRYPOINT ["/usr/local/bin/sluice"]
CMD ["serve"]
