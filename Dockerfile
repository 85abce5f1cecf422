# BASE is used only to build. The image holds the program, its libraries and the public authorities.
ARG BASE=docker.io/library/debian:bookworm-slim

FROM ${BASE} AS build
WORKDIR /source
COPY scripts/install-packages scripts/
RUN scripts/install-packages build authorities
COPY Makefile ./
COPY src src
# Give --build-arg COMMIT=... to have `mcring --version` show it.
ARG COMMIT=
RUN make -s -j"$(nproc)" COMMIT="$COMMIT" \
    && install -D -s build/mcring /image/usr/bin/mcring \
    && ldd build/mcring | grep -o '/[^ ]*' | xargs cp --parents --dereference -t /image \
    && install -D -m 644 /etc/ssl/certs/ca-certificates.crt /image/usr/lib/ssl/cert.pem \
    && mkdir -p /image/etc/mcring \
    && echo 'hosts: files dns' >/image/etc/nsswitch.conf

FROM scratch
LABEL org.opencontainers.image.version=0.3.0
COPY --from=build /image /
# MCRING_SERVERS, if set, takes the place of the file. The file has its own listen setting.
ENV PATH=/usr/bin MCRING_CONFIG=/etc/mcring/mcring.ini MCRING_LISTEN=0.0.0.0:11211
USER 65532:65532
EXPOSE 11211 9150
HEALTHCHECK --interval=10s --timeout=5s CMD ["mcring", "ping"]
ENTRYPOINT ["mcring"]
