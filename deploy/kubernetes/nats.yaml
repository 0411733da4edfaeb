apiVersion: v1
kind: ConfigMap
metadata:
  name: nats
data:
  nats.conf: |
    # One of a cluster's three NATS servers. The variables come from the environment.
    server_name: $NATS_NAME
    listen: "0.0.0.0:4222"
    http: "0.0.0.0:8222"
    authorization { user: waypost, password: $NATS_PASSWORD }
    max_payload: 1MB
    ping_interval: "2s"
    ping_max: 2

    # Without `always`, NATS acknowledges writes that a power cut can take back.
    jetstream { store_dir: "/data", sync_interval: always }

    cluster {
      name: waypost
      listen: "0.0.0.0:6222"
      authorization { user: route, password: $NATS_PASSWORD }
      routes: $NATS_ROUTES
      no_advertise: true
      ping_interval: "2s"
      ping_max: 2
    }
---
apiVersion: v1
kind: Service
metadata:
  name: nats
spec:
  clusterIP: None
  # The servers must find each other before any is ready.
  publishNotReadyAddresses: true
  selector: { app: nats }
  ports:
    - { name: clients, port: 4222 }
    - { name: routes, port: 6222 }
    - { name: monitor, port: 8222 }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: nats
spec:
  serviceName: nats
  replicas: 3
  podManagementPolicy: Parallel
  selector:
    matchLabels: { app: nats }
  template:
    metadata:
      labels: { app: nats }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: DoNotSchedule
          labelSelector:
            matchLabels: { app: nats }
      containers:
        - name: nats
          image: nats:2.15.1-alpine
          args: [--config, /etc/nats/nats.conf]
          env:
            - name: NATS_NAME
              valueFrom:
                fieldRef: { fieldPath: metadata.name }
            - name: NATS_PASSWORD
              valueFrom:
                secretKeyRef: { name: waypost, key: WAYPOST_CLUSTER_PASSWORD }
            - name: NATS_ROUTES
              value: '["nats://route:$(NATS_PASSWORD)@nats-0.nats:6222", "nats://route:$(NATS_PASSWORD)@nats-1.nats:6222", "nats://route:$(NATS_PASSWORD)@nats-2.nats:6222"]'
          # Ready only once its streams are current, so that a rollout never takes a second replica away.
          readinessProbe:
            httpGet: { path: /healthz, port: 8222 }
            timeoutSeconds: 5
          livenessProbe:
            httpGet: { path: "/healthz?js-enabled-only=true", port: 8222 }
            timeoutSeconds: 5
            failureThreshold: 30
          resources:
            requests: { cpu: 500m, memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/nats }
            - { name: data, mountPath: /data }
      volumes:
        - name: config
          configMap: { name: nats }
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 20Gi }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: nats
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: nats }
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: nats
spec:
  podSelector:
    matchLabels: { app: nats }
  ingress:
    - from:
        - podSelector:
            matchExpressions:
              - { key: app, operator: In, values: [nats, waypost, waypost-init] }
