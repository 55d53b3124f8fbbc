# Every key is described in configuration.md. After an edit:
#   imapproxy check && systemctl reload-or-restart imapproxy-router

listen:
  - address: ":143"
  # - {address: ":993", tls: implicit}

# Without a certificate, only clients on this host can log in.
# tls:
#   certificates:
#     - {cert: mail.pem, key: mail.key}

admin:
  address: "127.0.0.1:9143"
  token_file: admin.token

# Whoever can write the table decides where passwords are sent. consul.md sets up TLS and makes the token.
consul:
  address: "127.0.0.1:8501"
  prefix: imapproxy
  tls: {ca_file: /etc/consul.d/consul-agent-ca.pem}
  token_file: consul.token

state_dir: /var/lib/imapproxy
