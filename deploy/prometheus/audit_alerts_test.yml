rule_files: [audit_alerts.yml]
evaluation_interval: 1h

tests:
  - interval: 1h
    input_series:
      - series: 'imapproxy_audit_unreachable_mailboxes{backend="mail1"}'
        values: 0 0 2
      - series: 'imapproxy_audit_failures{backend="mail1"}'
        values: 0 0 1
      - series: 'imapproxy_audit_last_run_timestamp_seconds{instance="p1"}'
        values: 0x50
    alert_rule_test:
      - {alertname: ImapproxyUnreachableMail, eval_time: 1h}
      - {alertname: ImapproxyAuditIncomplete, eval_time: 1h}
      - {alertname: ImapproxyAuditOverdue, eval_time: 47h}
      - alertname: ImapproxyUnreachableMail
        eval_time: 2h
        exp_alerts:
          - exp_labels: {severity: critical, backend: mail1}
            exp_annotations: {summary: "mail1 has mail that no client can reach; imapproxy audit names it"}
      - alertname: ImapproxyAuditIncomplete
        eval_time: 2h
        exp_alerts:
          - exp_labels: {severity: warning, backend: mail1}
            exp_annotations: {summary: "The last audit could not search all of mail1"}
      - alertname: ImapproxyAuditOverdue
        eval_time: 49h
        exp_alerts:
          - exp_labels: {severity: warning, instance: p1}
            exp_annotations: {summary: "No audit has ended on p1 for two days"}
