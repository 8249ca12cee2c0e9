# Its name resolves to every node, which is how they find each other.
apiVersion: v1
kind: Service
metadata:
  name: pcache-peers
  labels:
    app.kubernetes.io/name: pcache
spec:
  clusterIP: None
  # A node is ready only once it has joined, so the first ones must be found before that.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: pcache
  ports:
    - {name: peers, port: 4128, targetPort: peers}
