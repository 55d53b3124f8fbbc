# For "imapproxy serve". It cannot change a route.

key_prefix "imapproxy/" {
  policy = "read"
}

# Where it registers, and confirms the holds of live moves.
key_prefix "imapproxy/proxies/" {
  policy = "write"
}

# Where it tells the other proxies that a folder has been shared.
key_prefix "imapproxy/shares/" {
  policy = "write"
}

# Where it records that a standby lacks mail. It cannot fail a backend over.
key_prefix "imapproxy/sync/" {
  policy = "write"
}

# For backends that take their address and health from a service.
service_prefix "" {
  policy = "read"
}
node_prefix "" {
  policy = "read"
}
