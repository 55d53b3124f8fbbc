# Create the two secrets, set the image and the Consul address, then: kubectl apply -k .
#
#   kubectl create secret tls imapproxy-tls --cert mail.pem --key mail.key
#   kubectl create secret generic imapproxy --from-file=consul.token --from-file=consul-ca.pem
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - deployment.yaml
  - service.yaml
  - disruption.yaml
labels:
  - pairs: {app.kubernetes.io/name: imapproxy}
    includeSelectors: true
# The map's name carries a hash of the file, so an edit rolls the pods.
configMapGenerator:
  - name: imapproxy
    files: [imapproxy.yaml]
images:
  - name: imapproxy
    newName: registry.example.org/imapproxy
    newTag: latest
