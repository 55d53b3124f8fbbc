apiVersion: v1
kind: Service
metadata:
  name: imapproxy
spec:
  type: LoadBalancer
  # Keeps each client's own address, which the per-address limits count by.
  externalTrafficPolicy: Local
  ports:
    - {name: imap, port: 143, targetPort: imap}
    - {name: imaps, port: 993, targetPort: imaps}
