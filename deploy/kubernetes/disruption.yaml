apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: imapproxy
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: imapproxy}
