# This stage provides the CA certificates and an empty state directory.
FROM --platform=$BUILDPLATFORM alpine:3 AS build
COPY imapproxy /out/imapproxy
RUN mkdir /out/state

