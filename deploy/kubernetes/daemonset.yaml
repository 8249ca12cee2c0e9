apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: pcache
  labels:
    app.kubernetes.io/name: pcache
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: pcache
  updateStrategy:
    rollingUpdate:
      maxUnavailable: 10%
  template:
    metadata:
      labels:
        app.kubernetes.io/name: pcache
    spec:
      # containerd reaches the mirror on the host's loopback, where it may send credentials.
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      nodeSelector:
        kubernetes.io/os: linux
      tolerations:
        - {operator: Exists, effect: NoSchedule}
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 20
      securityContext:
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        - name: prepare-host
          image: docker.io/library/busybox:1.37
          command: [sh, /host-files/prepare-host.sh, /certs.d, /data]
          envFrom:
            - configMapRef: {name: pcache}
          resources:
            requests: {cpu: 10m, memory: 16Mi}
            limits: {memory: 64Mi}
          securityContext:
            runAsUser: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL], add: [CHOWN]}
          volumeMounts:
            - {name: host-files, mountPath: /host-files, readOnly: true}
            - {name: containerd, mountPath: /certs.d}
            - {name: data, mountPath: /data}
      containers:
        - name: pcached
          image: pcache
          # The brackets are for IPv6, and do no harm to IPv4.
          args:
            - --listen=127.0.0.1:3128,[$(HOST_IP)]:3128
            - --admin=127.0.0.1:9128
            - --peer-listen=[$(HOST_IP)]:4128
            - --advertise=[$(HOST_IP)]:4128
            - --join=pcache-peers.$(NAMESPACE).svc:4128
            - --secret-file=/secret/secret
            - --dir=/data
          envFrom:
            - configMapRef: {name: pcache}
          env:
            - name: HOST_IP
              valueFrom:
                fieldRef: {fieldPath: status.hostIP}
            - name: NAMESPACE
              valueFrom:
                fieldRef: {fieldPath: metadata.namespace}
          ports:
            - {name: proxy, containerPort: 3128}
            - {name: peers, containerPort: 4128}
            - {name: admin, containerPort: 9128}
          # Reading a large store takes a while.
          startupProbe:
            httpGet: {host: 127.0.0.1, port: admin, path: /healthz}
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: {host: 127.0.0.1, port: admin, path: /healthz}
            periodSeconds: 20
            timeoutSeconds: 10
          readinessProbe:
            httpGet: {host: 127.0.0.1, port: admin, path: /readyz}
            periodSeconds: 5
            timeoutSeconds: 5
          # A limit on the CPU would only slow down pulls. The node takes at most half the cores.
          resources:
            requests: {cpu: 100m, memory: 384Mi}
            limits: {memory: 768Mi}
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: secret, mountPath: /secret, readOnly: true}
      volumes:
        - name: data
          hostPath: {path: /var/lib/pcache, type: DirectoryOrCreate}
        - name: containerd
          hostPath: {path: /etc/containerd/certs.d, type: DirectoryOrCreate}
        - name: host-files
          configMap: {name: pcache-host}
        - name: secret
          secret: {secretName: pcache, defaultMode: 0440}
