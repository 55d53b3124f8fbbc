apiVersion: apps/v1
kind: Deployment
metadata:
  name: imapproxy
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: imapproxy}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  template:
    metadata:
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9143"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # Longer than the preStop pause and the configuration's shutdown_timeout together.
      terminationGracePeriodSeconds: 45
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: imapproxy}
      containers:
        - name: imapproxy
          image: imapproxy
          ports:
            - {name: imap, containerPort: 1143}
            - {name: imaps, containerPort: 1993}
            - {name: admin, containerPort: 9143}
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 5
          lifecycle:
            # Lets the Service stop sending clients first. Needs Kubernetes 1.30.
            preStop:
              sleep: {seconds: 5}
          resources:
            requests: {cpu: 250m, memory: 256Mi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/imapproxy, readOnly: true}
      volumes:
        # Mounted whole, for a subPath mount would never see a renewed certificate.
        - name: config
          projected:
            defaultMode: 0440
            sources:
              - configMap: {name: imapproxy}
              - secret:
                  name: imapproxy-tls
                  items:
                    - {key: tls.crt, path: tls/tls.crt}
                    - {key: tls.key, path: tls/tls.key}
              - secret:
                  name: imapproxy
                  items:
                    - {key: consul-ca.pem, path: secrets/consul-ca.pem}
                    - {key: consul.token, path: secrets/consul.token}
