# For the metrics that imapproxy-audit.service writes, and the node exporter's textfile collector serves.
groups:
  - name: imapproxy-audit
    rules:
      - alert: ImapproxyUnreachableMail
        expr: imapproxy_audit_unreachable_mailboxes > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.backend }} has mail that no client can reach; imapproxy audit names it"

      - alert: ImapproxyAuditIncomplete
        expr: imapproxy_audit_failures > 0
        labels: {severity: warning}
        annotations:
          summary: "The last audit could not search all of {{ $labels.backend }}"

      - alert: ImapproxyAuditOverdue
        expr: time() - imapproxy_audit_last_run_timestamp_seconds > 2 * 24 * 3600
        labels: {severity: warning}
        annotations:
          summary: "No audit has ended on {{ $labels.instance }} for two days"
