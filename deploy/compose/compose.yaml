# A cluster to try things on: Consul, two Dovecots, two proxies and Prometheus.
# Its passwords are public and nothing is encrypted, so its ports are open to this host only.
#
#   docker compose up --build --detach
#   curl --user alice:pass imap://127.0.0.1:1143/
#   docker compose exec proxy1 imapproxy route list
#   docker compose exec proxy1 imapproxy move user/bob mail1
#
# The status page is http://127.0.0.1:9143/#token=compose-example-token

x-proxy: &proxy
  build: ../..
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 30s
  volumes: ["./proxy:/etc/imapproxy:ro", /var/lib/imapproxy]
  depends_on:
    routes: {condition: service_completed_successfully}

services:
  consul:
    image: hashicorp/consul:1.14
    command: agent -dev -client=0.0.0.0
    healthcheck:
      test: [CMD, consul, operator, raft, list-peers]
      interval: 2s
      retries: 30

  routes:
    image: hashicorp/consul:1.14
    entrypoint: [sh, /routes.sh]
    environment: {CONSUL_HTTP_ADDR: "consul:8500"}
    volumes: ["./routes.sh:/routes.sh:ro"]
    depends_on:
      consul: {condition: service_healthy}

  mail1:
    build: dovecot
    volumes: ["mail1:/srv/mail"]

  mail2:
    build: dovecot
    volumes: ["mail2:/srv/mail"]

  proxy1:
    <<: *proxy
    ports: ["127.0.0.1:1143:1143", "127.0.0.1:9143:9143"]

  proxy2:
    <<: *proxy
    ports: ["127.0.0.1:2143:1143", "127.0.0.1:9144:9143"]

  prometheus:
    image: prom/prometheus:v2.53.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../prometheus/alerts.yml:/etc/prometheus/alerts.yml:ro

volumes:
  mail1:
  mail2:
