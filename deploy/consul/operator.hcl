# For the commands that change the cluster: route, backend, move, replicate and the like.
# Whoever may write a backend decides where users' passwords are sent.

key_prefix "imapproxy/" {
  policy = "write"
}

# Imports and live moves take locks that expire by themselves.
session_prefix "" {
  policy = "write"
}

# For backends that take their address and health from a service.
service_prefix "" {
  policy = "read"
}
node_prefix "" {
  policy = "read"
}
