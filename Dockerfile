FROM --platform=$BUILDPLATFORM golang:1.27 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETARCH
ARG VERSION
RUN CGO_ENABLED=0 GOARCH=$TARGETARCH go build -trimpath -ldflags "-s -w -X main.release=$VERSION" -o /out/imapproxy ./cmd/imapproxy
RUN mkdir /out/state

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/imapproxy /usr/bin/imapproxy
COPY --from=build --chown=65532:65532 /out/state /var/lib/imapproxy
# Commands such as move keep their files in $XDG_STATE_HOME/imapproxy unless state_dir is set.
ENV XDG_STATE_HOME=/var/lib
# A number, so that Kubernetes can tell that it is not root.
USER 65532:65532
EXPOSE 1143 1993 9143
ENTRYPOINT ["/usr/bin/imapproxy"]
CMD ["serve"]
