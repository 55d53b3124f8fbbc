listen:
  - {address: ":143", tls: starttls, protocol: imap4}
  - {address: ":993", tls: implicit, proxy_from: [10.0.0.0/8, "2001:db8::1"]}
  - {address: "127.0.0.1:220", tls: none, protocol: imap2, insecure_auth: true}
  - {address: ":24", tls: none, protocol: lmtp, allow_from: [10.0.0.0/8]}
  - {address: ":110", protocol: pop3}
  - {address: ":4190", protocol: sieve}
tls:
  certificates:
    - {cert: mail.pem, key: mail.key}
admin: {address: "127.0.0.1:9143", token_file: secret}
credentials:
  cluster: {user: proxy, password_file: secret}
  doveadm: {user: doveadm, password_file: secret}
log: {level: warn, format: console}
pid_file: imapproxy.pid
shutdown_timeout: 30s
upgrade_timeout: 2h
limits:
  line: 1048576
  login_line: 16384
  held_literals: 1048576
  login_literals: 8192
  nesting: 50
  mailbox_name: 1024
  wildcards: 64
  list_rows: 100000
  list_cache: 16777216
  pipeline: 64
  inflation: 200
  held_response: 4194304
  response_line: 67108864
  bad_commands: 20
  rename_bytes: 4294967296
  rename_messages: 50000
  connections: 20000
  connections_per_address: 500
  ipv6_prefix: 56
  connections_per_user: 50
  backends_per_session: 8
  failed_logins: 3
  failed_logins_per_address: 50
  failed_login_window: 5m
  failed_login_delay: 2s
  handshake_timeout: 10s
  login_timeout: 1m
  stall_timeout: 2m
  autologout: 1h
  connect_timeout: 3s
  backend_timeout: 30s
  slow_command_timeout: 10m
  side_idle_timeout: 1m
  hold_timeout: 90s
  progress_interval: 10s
  health_interval: 5s
  notify_interval: 1m
  notify_mailboxes: 500
  share_wait: 500ms
  share_recheck: 2h
cluster:
  settings:
    namespaces:
      style: alternate
      delimiter: "/"
      other_users: People
      shared: Public
      alt_folders: More
      hide_users: true
      qualify_users: true
    namespaces_for:
      domain/example.net: {style: classic, delimiter: ".", disable: [shared]}
      user/mark:
        explicit_inbox: true
        spaces:
          - {class: personal, prefix: ""}
          - {class: personal, prefix: "#mh/", root: "~/mh", extensions: {X-PARAM: [FLAG1]}}
          - {class: other_users, prefix: "~"}
          - {class: shared, prefix: "#news.", delimiter: ".", root: shared/news}
    login:
      default_domain: example.org
      qualify: true
      domains: [example.com]
      admins: cyrus
      anonymous: true
      master_separators: "*%"
      recipient_delimiter: "+-"
    capabilities: {enable: [XLIST], disable: [COMPRESS=DEFLATE]}
    appear_as:
      capabilities: 'IMAP4rev1 LITERAL+ NAMESPACE UIDPLUS'
    passthrough: [XAPPLEPUSHSERVICE]
    other_users_on: [mail1, mail2]
    require_registration: true
  backends:
    # Only in Consul may a backend have the key service: see the stored samples.
    mail1: &usual
      address: "mail1.example.org:143"
      public: mail1.example.org
      tls: starttls
      ca_file: ca.pem
      server_name: mail.example.org
      master: cluster
      forward: id
    mail2:
      <<: *usual
      address: mail2.example.org
      public: "mail2.example.org:1143"
      tls: implicit
      forward: proxy
      flavor: cyrus
      namespaces: {style: classic}
      capabilities: [IMAP4rev1, NAMESPACE, UIDPLUS]
      drain: true
      handed_over: 50
      weight: 2
      control: {credentials: doveadm, url: "https://mail2.example.org:8080"}
      lmtp: {address: "mail2.example.org:24", tls: none}
      pop3: {address: mail2.example.org, tls: implicit}
      sieve: {address: mail2.example.org, tls: starttls}
    ancient: {address: "ancient.example.org:143", tls: none, protocol: imap2, flavor: other, forward: none}
    foreign: {public: imap.example.com}
  routes:
    default: mail1
    domain/example.net: {pool: [mail1, mail2]}
    example.com!user.mc^coy: mail2
    user/bob: {backends: mail2, login_referral: true}
    user/alice/Entwürfe/a=2Fb: {backends: [ancient], mode: proxy, mount: old/drafts}
    shared/announce: [mail1, mail2]
    shared/board: {backends: [mail2, mail1], replicated: true, mode: auto}
    shared/lists: {backends: [foreign], mode: refer}
