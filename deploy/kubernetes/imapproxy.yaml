listen:
  - address: ":1143"
  - {address: ":1993", tls: implicit}
tls:
  certificates:
    - {cert: tls/tls.crt, key: tls/tls.key}
# Probes and metrics. This port is plain HTTP on the pod's address, so it has no token, and the API is closed.
admin:
  address: ":9143"
consul:
  address: "consul-server.consul.svc:8501"
  tls: {ca_file: secrets/consul-ca.pem}
  token_file: secrets/consul.token
# No state_dir: with one, live moves would wait for every pod that ever stopped.
