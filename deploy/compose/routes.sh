#!/bin/sh
# Alice lives on mail1 and keeps her archive on mail2, where Bob lives.
set -e
consul kv put imapproxy/backends/mail1 '{"address": "mail1:143", "tls": "none", "master": "cluster"}'
consul kv put imapproxy/backends/mail2 '{"address": "mail2:143", "tls": "none", "master": "cluster"}'
consul kv put imapproxy/routes/default mail1
consul kv put imapproxy/routes/user/bob mail2
consul kv put imapproxy/routes/user/alice/Archive mail2
