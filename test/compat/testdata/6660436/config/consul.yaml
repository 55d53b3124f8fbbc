listen:
  - address: ":143"
state_dir: state
consul:
  address: "https://consul.example.org:8501"
  prefix: mail/imapproxy
  datacenter: dc2
  token_file: secret
  tls: {ca_file: ca.pem, cert: mail.pem, key: mail.key, server_name: consul.example.org}
  id: proxy-1
