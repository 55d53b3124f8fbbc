groups:
  - name: imapproxy
    rules:
      - alert: ImapproxyDown
        expr: up{job="imapproxy"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer"

      - alert: ImapproxyAbsent
        expr: absent(up{job="imapproxy"})
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "No proxy is being scraped"

      - alert: ImapproxyBackendDown
        expr: imapproxy_backend_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot use backend {{ $labels.backend }}"

      - alert: ImapproxyBackendSlow
        expr: avg_over_time(imapproxy_backend_slow[2m]) > 0.5
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Backend {{ $labels.backend }} is slow; the log of {{ $labels.instance }} names the users under 'slow command'"

      - alert: ImapproxyEndpointDown
        expr: imapproxy_endpoint_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot use {{ $labels.protocol }} on backend {{ $labels.backend }}"

      - alert: ImapproxyLoginsUnavailable
        expr: |
          sum without (result) (rate(imapproxy_logins_total{result="unavailable"}[5m]))
            / sum without (result) (rate(imapproxy_logins_total[5m])) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Over 5% of logins on {{ $labels.instance }} find no backend"

      - alert: ImapproxyBackendErrors
        expr: sum without (kind) (rate(imapproxy_backend_errors_total[5m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Backend {{ $labels.backend }} keeps failing {{ $labels.instance }}"

      - alert: ImapproxyTableStale
        expr: imapproxy_table_age_seconds > 60
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has not heard from Consul for minutes"

      - alert: ImapproxyNoRoutes
        expr: imapproxy_table_routes == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no routes"

      - alert: ImapproxyBadEntry
        # A proxy that starts with a bad entry has counted it before the first scrape.
        expr: |
          increase(imapproxy_table_bad_entries_total[30m]) > 0
            or (imapproxy_table_bad_entries_total > 0 unless imapproxy_table_bad_entries_total offset 30m)
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} read a bad value from Consul; imapproxy check names it"

      - alert: ImapproxyReloadFailed
        expr: imapproxy_config_reload_failed == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its configuration file, and would not start from it"

      - alert: ImapproxyCertificateExpiring
        expr: imapproxy_certificate_expiry_timestamp_seconds - time() < 7 * 86400
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.file }} on {{ $labels.instance }} expires within a week"

      - alert: ImapproxyConnectionLimit
        expr: increase(imapproxy_limit_hits_total{limit="connections"}[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is full, and refuses clients"

      - alert: ImapproxyDescriptorsLow
        expr: process_open_fds{job="imapproxy"} / process_max_fds > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has used over 80% of its file descriptors"

      - alert: ImapproxyPanic
        expr: increase(imapproxy_panics_total[30m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A fault in {{ $labels.instance }} ended a session; its log has the stack"

      - alert: ImapproxyTableDamaged
        expr: imapproxy_table_damaged == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} finds a part of the table missing or unusable; imapproxy check says how to repair it"

      - alert: ImapproxyTableRolledBack
        expr: imapproxy_table_rolled_back == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not follow an older or partly restored table; imapproxy table accept shows the difference"

      - alert: ImapproxyUnroutedLogins
        expr: increase(imapproxy_unrouted_logins_total[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "Users whom no route matches are trying to log in on {{ $labels.instance }}"

      - alert: ImapproxyDeliveriesDeferred
        expr: sum by (instance) (rate(imapproxy_deliveries_total{result="deferred"}[10m])) > 0.5 * sum by (instance) (rate(imapproxy_deliveries_total[10m]))
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} defers most of the mail that it is given"

      - alert: ImapproxyMigrationFailures
        expr: max by (backend) (imapproxy_migration_users{state="failed"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Some users could not be moved from {{ $labels.backend }}"

      - alert: ImapproxyMigrationStopped
        expr: max by (backend) (imapproxy_migration_users{state="waiting"}) > 0 and max by (backend) (imapproxy_migration_workers) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Nobody is at work on the migration from {{ $labels.backend }}"

      - alert: ImapproxyStandbyOutOfSync
        expr: max by (backend) (imapproxy_standby_buckets{state="out_of_sync"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The standby of {{ $labels.backend }} may lack acknowledged mail"

      - alert: ImapproxyReplicatorDown
        expr: imapproxy_replicator_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} gets no answer from the replicator of {{ $labels.backend }}"

      - alert: ImapproxyStandbyLagging
        expr: max by (backend) (imapproxy_standby_lag_seconds) > 300
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The standby of {{ $labels.backend }} is over 5 minutes behind"

      - alert: ImapproxyFailedOver
        expr: max by (backend) (imapproxy_standby_buckets{state="failed_over"}) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Users of {{ $labels.backend }} are served by its standby"
