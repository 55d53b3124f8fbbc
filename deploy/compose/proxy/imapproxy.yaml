listen:
  # Docker's port forwarding hides that the client is on loopback.
  - {address: ":1143", insecure_auth: true}
admin:
  address: ":9143"
  token_file: admin.token
credentials:
  cluster: {user: proxy, password_file: master.secret}
consul:
  address: "consul:8500"
