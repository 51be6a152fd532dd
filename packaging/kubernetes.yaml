# Three nodes of Shoal. Set the image and the origin, then:
#
#     shoalctl keygen | kubectl create secret generic shoal --from-file=secret=/dev/stdin
#     kubectl apply -f kubernetes.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: shoal
data:
  shoal.toml: |
    origin = "http://origin.example.org"
    # The headless service, whose name gives the address of every pod.
    seeds = ["shoal-peers:7946"]
    secret_file = "/etc/shoal/secret"
    # Below the volume's size, which the file system has a share of.
    disk_size = "18GiB"
    memory_size = "512MiB"

    [log]
    format = "json"
---
apiVersion: v1
kind: Service
metadata:
  name: shoal-peers
spec:
  clusterIP: None
  # A node looks for its peers before it is ready.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: shoal
  ports:
    - {name: peer, port: 7946, targetPort: peer, protocol: UDP}
    - {name: admin, port: 7947, targetPort: admin}
---
# For clients. Any node answers any request.
apiVersion: v1
kind: Service
metadata:
  name: shoal
spec:
  selector:
    app.kubernetes.io/name: shoal
  ports:
    - {name: http, port: 80, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: shoal
spec:
  # An object has at most two copies.
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: shoal
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: shoal
spec:
  serviceName: shoal-peers
  replicas: 3
  # Nodes start in any order. Updates still go one at a time.
  podManagementPolicy: Parallel
  minReadySeconds: 10
  selector:
    matchLabels:
      app.kubernetes.io/name: shoal
  template:
    metadata:
      labels:
        app.kubernetes.io/name: shoal
    spec:
      # The pause before SIGTERM, plus http.shutdown_timeout, plus time to close the index.
      terminationGracePeriodSeconds: 90
      automountServiceAccountToken: false
      # These would put SHOAL_* variables of their own among the node's settings.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        # Otherwise each start walks the whole cache.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: shoal
      containers:
        - name: shoald
          # Built from packaging/Dockerfile and pushed to a registry of yours.
          image: registry.example.org/shoal:0.1.0
          args: [--config, /etc/shoal/shoal.toml]
          env:
            - name: POD_IP
              valueFrom:
                fieldRef: {fieldPath: status.podIP}
            - name: SHOAL_ADVERTISE
              value: $(POD_IP):7946
          ports:
            - {name: http, containerPort: 8080}
            - {name: peer, containerPort: 7946, protocol: UDP}
            - {name: admin, containerPort: 7947}
          startupProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 2
            failureThreshold: 60
          # Not /readyz: a drained node is unready, and must be left running.
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 5
            timeoutSeconds: 3
          lifecycle:
            # SIGTERM closes the port at once, so first let the service stop sending clients.
            preStop:
              exec:
                command: [sleep, "5"]
          resources:
            requests: {cpu: 500m, memory: 1Gi}
            # Well above memory_size: the index, connections and the page cache count too.
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: config, mountPath: /etc/shoal, readOnly: true}
            - {name: data, mountPath: /var/lib/shoal}
      volumes:
        - name: config
          projected:
            defaultMode: 288 # 0440
            sources:
              - configMap: {name: shoal}
              - secret: {name: shoal}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 20Gi}
