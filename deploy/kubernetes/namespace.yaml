apiVersion: v1
kind: Namespace
metadata:
  name: pcache
  labels:
    # The pods use the host's network and folders.
    pod-security.kubernetes.io/enforce: privileged
