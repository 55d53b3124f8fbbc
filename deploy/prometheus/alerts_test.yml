# promtool test rules alerts_test.yml
# Each alert is quiet just before its cause has lasted long enough, and then fires.
rule_files: [alerts.yml]

tests:
  - interval: 1m
    input_series:
      - series: 'up{job="imapproxy", instance="p1"}'
        values: 1x9 0x20
    alert_rule_test:
      - {alertname: ImapproxyDown, eval_time: 11m}
      - alertname: ImapproxyDown
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: critical, job: imapproxy, instance: p1}
            exp_annotations: {summary: "p1 does not answer"}

  - interval: 1m
    input_series:
      - series: 'up{job="imapproxy", instance="p1"}'
        values: 1x9 stale
    alert_rule_test:
      - {alertname: ImapproxyAbsent, eval_time: 12m}
      - alertname: ImapproxyAbsent
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: critical, job: imapproxy}
            exp_annotations: {summary: "No proxy is being scraped"}

  - interval: 1m
    input_series:
      - series: 'imapproxy_backend_up{job="imapproxy", instance="p1", backend="mail1"}'
        values: 1x9 0x20
      - series: 'imapproxy_backend_up{job="imapproxy", instance="p1", backend="mail2"}'
        values: 1x30
    alert_rule_test:
      - {alertname: ImapproxyBackendDown, eval_time: 11m}
      - alertname: ImapproxyBackendDown
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: critical, job: imapproxy, instance: p1, backend: mail1}
            exp_annotations: {summary: "p1 cannot use backend mail1"}

  - interval: 1m
    input_series:
      - series: 'imapproxy_endpoint_up{job="imapproxy", instance="p1", backend="mail1", protocol="lmtp"}'
        values: 1x9 0x20
    alert_rule_test:
      - {alertname: ImapproxyEndpointDown, eval_time: 11m}
      - alertname: ImapproxyEndpointDown
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: critical, job: imapproxy, instance: p1, backend: mail1, protocol: lmtp}
            exp_annotations: {summary: "p1 cannot use lmtp on backend mail1"}

  - interval: 1m
    input_series:
      - series: 'imapproxy_logins_total{job="imapproxy", instance="p1", result="ok"}'
        values: 0+100x40
      - series: 'imapproxy_logins_total{job="imapproxy", instance="p1", result="unavailable"}'
        values: 0+1x19 20+50x20
    alert_rule_test:
      - {alertname: ImapproxyLoginsUnavailable, eval_time: 19m}
      - alertname: ImapproxyLoginsUnavailable
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, job: imapproxy, instance: p1}
            exp_annotations: {summary: "Over 5% of logins on p1 find no backend"}

  - interval: 1m
    input_series:
      - series: 'imapproxy_backend_errors_total{job="imapproxy", instance="p1", backend="mail1", kind="lost"}'
        values: 0+1x19 20+30x20
    alert_rule_test:
      - {alertname: ImapproxyBackendErrors, eval_time: 19m}
      - alertname: ImapproxyBackendErrors
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, job: imapproxy, instance: p1, backend: mail1}
            exp_annotations: {summary: "Backend mail1 keeps failing p1"}

  - interval: 1m
    input_series:
      - series: 'imapproxy_table_age_seconds{job="imapproxy", instance="p1"}'
        values: 10x9 70+60x20
    alert_rule_test:
      - {alertname: ImapproxyTableStale, eval_time: 11m}
      - alertname: ImapproxyTableStale
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: warning, job: imapproxy, instance: p1}
            exp_annotations: {summary: "p1 has not heard from Consul for minutes"}

  - interval: 1m
    input_series:
      - series: 'imapproxy_table_routes{job="imapproxy", instance="p1"}'
        values: 0x1 7x9 0x20
    alert_rule_test:
      - {alertname: ImapproxyNoRoutes, eval_time: 12m}
      - alertname: ImapproxyNoRoutes
        eval_time: 18m
        exp_alerts:
          - exp_labels: {severity: critical, job: imapproxy, instance: p1}
            exp_annotations: {summary: "p1 has no routes"}

  - interval: 1m
    input_series:
      - series: 'imapproxy_table_bad_entries_total{job="imapproxy", instance="p1"}'
        values: 0x9 1x20
    alert_rule_test:
      - {alertname: ImapproxyBadEntry, eval_time: 9m}
      - alertname: ImapproxyBadEntry
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, job: imapproxy, instance: p1}
            exp_annotations: {summary: "p1 read a bad value from Consul; imapproxy check names it"}

  - interval: 1m
    input_series:
      - series: 'imapproxy_config_reload_failed{job="imapproxy", instance="p1"}'
        values: 0x9 1x20
    alert_rule_test:
      - {alertname: ImapproxyReloadFailed, eval_time: 12m}
      - alertname: ImapproxyReloadFailed
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, job: imapproxy, instance: p1}
            exp_annotations: {summary: "p1 refused its configuration file, and would not start from it"}

  - interval: 1m
    input_series:
      - series: 'imapproxy_certificate_expiry_timestamp_seconds{job="imapproxy", instance="p1", file="mail.pem"}'
        values: 605400x30
    alert_rule_test:
      - {alertname: ImapproxyCertificateExpiring, eval_time: 9m}
      - alertname: ImapproxyCertificateExpiring
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, job: imapproxy, instance: p1, file: mail.pem}
            exp_annotations: {summary: "mail.pem on p1 expires within a week"}

  - interval: 1m
    input_series:
      - series: 'imapproxy_limit_hits_total{job="imapproxy", instance="p1", limit="connections"}'
        values: 1x9 1+5x20
      - series: 'imapproxy_limit_hits_total{job="imapproxy", instance="p1", limit="line"}'
        values: 0+5x30
    alert_rule_test:
      - {alertname: ImapproxyConnectionLimit, eval_time: 9m}
      - alertname: ImapproxyConnectionLimit
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, job: imapproxy, instance: p1, limit: connections}
            exp_annotations: {summary: "p1 is full, and refuses clients"}

  - interval: 1m
    input_series:
      - series: 'process_open_fds{job="imapproxy", instance="p1"}'
        values: 700x9 900x20
      - series: 'process_max_fds{job="imapproxy", instance="p1"}'
        values: 1000x30
    alert_rule_test:
      - {alertname: ImapproxyDescriptorsLow, eval_time: 12m}
      - alertname: ImapproxyDescriptorsLow
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, job: imapproxy, instance: p1}
            exp_annotations: {summary: "p1 has used over 80% of its file descriptors"}

  - interval: 1m
    input_series:
      - series: 'imapproxy_panics_total{job="imapproxy", instance="p1"}'
        values: 0x9 1x20
    alert_rule_test:
      - {alertname: ImapproxyPanic, eval_time: 9m}
      - alertname: ImapproxyPanic
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, job: imapproxy, instance: p1}
            exp_annotations: {summary: "A fault in p1 ended a session; its log has the stack"}

  - interval: 1m
    input_series:
      - series: 'imapproxy_table_damaged{instance="p1"}'
        values: 0x9 1x20
      - series: 'imapproxy_table_rolled_back{instance="p1"}'
        values: 0x9 1x20
      - series: 'imapproxy_unrouted_logins_total{instance="p1"}'
        values: 0x9 1+1x20
    alert_rule_test:
      - {alertname: ImapproxyTableDamaged, eval_time: 10m}
      - alertname: ImapproxyTableDamaged
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, instance: p1}
            exp_annotations: {summary: "p1 finds a part of the table missing or unusable; imapproxy check says how to repair it"}
      - {alertname: ImapproxyTableRolledBack, eval_time: 10m}
      - alertname: ImapproxyTableRolledBack
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, instance: p1}
            exp_annotations: {summary: "p1 does not follow an older or partly restored table; imapproxy table accept shows the difference"}
      - {alertname: ImapproxyUnroutedLogins, eval_time: 9m}
      - alertname: ImapproxyUnroutedLogins
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: critical, instance: p1}
            exp_annotations: {summary: "Users whom no route matches are trying to log in on p1"}

  - interval: 1m
    input_series:
      - series: 'imapproxy_deliveries_total{job="imapproxy", instance="p1", backend="mail1", result="delivered"}'
        values: 0+10x20 200x40
      - series: 'imapproxy_deliveries_total{job="imapproxy", instance="p1", backend="mail1", result="deferred"}'
        values: 0+1x20 30+10x40
    alert_rule_test:
      - {alertname: ImapproxyDeliveriesDeferred, eval_time: 20m}
      - alertname: ImapproxyDeliveriesDeferred
        eval_time: 45m
        exp_alerts:
          - exp_labels: {severity: critical, instance: p1}
            exp_annotations: {summary: "p1 defers most of the mail that it is given"}

  - interval: 1m
    input_series:
      - series: 'imapproxy_migration_users{job="imapproxy", instance="p1", backend="old", state="failed"}'
        values: 0x19 2x30
      - series: 'imapproxy_migration_users{job="imapproxy", instance="p1", backend="old", state="waiting"}'
        values: 100x50
      - series: 'imapproxy_migration_workers{job="imapproxy", instance="p1", backend="old"}'
        values: 1x19 0x30
    alert_rule_test:
      - {alertname: ImapproxyMigrationFailures, eval_time: 30m}
      - {alertname: ImapproxyMigrationStopped, eval_time: 30m}
      - alertname: ImapproxyMigrationFailures
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, backend: old}
            exp_annotations: {summary: "Some users could not be moved from old"}
      - alertname: ImapproxyMigrationStopped
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, backend: old}
            exp_annotations: {summary: "Nobody is at work on the migration from old"}

  - interval: 1m
    input_series:
      - series: 'imapproxy_standby_buckets{instance="p1", backend="mail1", state="in_sync"}'
        values: 256x9 250x20 256x10
      - series: 'imapproxy_standby_buckets{instance="p1", backend="mail1", state="out_of_sync"}'
        values: 0x9 6x20 0x10
      - series: 'imapproxy_standby_buckets{instance="p2", backend="mail1", state="out_of_sync"}'
        values: 0x9 6x20 0x10
      - series: 'imapproxy_standby_buckets{instance="p1", backend="mail2", state="failed_over"}'
        values: 0x9 256x20 0x10
      - series: 'imapproxy_standby_lag_seconds{instance="p1", backend="mail1"}'
        values: 300x9 301+60x20 0x10
      - series: 'imapproxy_replicator_up{instance="p1", backend="mail1"}'
        values: 1x9 0x20 1x10
    alert_rule_test:
      - {alertname: ImapproxyStandbyOutOfSync, eval_time: 24m}
      - alertname: ImapproxyStandbyOutOfSync
        eval_time: 26m
        exp_alerts:
          - exp_labels: {severity: warning, backend: mail1}
            exp_annotations: {summary: "The standby of mail1 may lack acknowledged mail"}
      - {alertname: ImapproxyStandbyOutOfSync, eval_time: 32m}
      - {alertname: ImapproxyReplicatorDown, eval_time: 11m}
      - alertname: ImapproxyReplicatorDown
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: critical, instance: p1, backend: mail1}
            exp_annotations: {summary: "p1 gets no answer from the replicator of mail1"}
      - {alertname: ImapproxyReplicatorDown, eval_time: 32m}
      - {alertname: ImapproxyStandbyLagging, eval_time: 14m}
      - alertname: ImapproxyStandbyLagging
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, backend: mail1}
            exp_annotations: {summary: "The standby of mail1 is over 5 minutes behind"}
      - {alertname: ImapproxyStandbyLagging, eval_time: 32m}
      - {alertname: ImapproxyFailedOver, eval_time: 10m}
      - alertname: ImapproxyFailedOver
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, backend: mail2}
            exp_annotations: {summary: "Users of mail2 are served by its standby"}
      - {alertname: ImapproxyFailedOver, eval_time: 32m}

  - interval: 30s
    input_series:
      - series: 'imapproxy_backend_slow{instance="p1", backend="mail1"}'
        values: 0x19 1x20 0x20
    alert_rule_test:
      - {alertname: ImapproxyBackendSlow, eval_time: 12m}
      - alertname: ImapproxyBackendSlow
        eval_time: 14m
        exp_alerts:
          - exp_labels: {severity: warning, instance: p1, backend: mail1}
            exp_annotations: {summary: "Backend mail1 is slow; the log of p1 names the users under 'slow command'"}
      - {alertname: ImapproxyBackendSlow, eval_time: 23m}
