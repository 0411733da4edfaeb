apiVersion: v1
kind: ConfigMap
metadata:
  name: waypost
data:
  WAYPOST_ADMIN_LISTEN: 0.0.0.0:9901
  WAYPOST_NATS: nats://nats-0.nats:4222,nats://nats-1.nats:4222,nats://nats-2.nats:4222
  WAYPOST_CLUSTER_MONITORS: nats-0.nats:8222,nats-1.nats:8222,nats-2.nats:8222
  WAYPOST_CLUSTER_USER: waypost
  # Narrow this to the addresses of the ingress controller's pods.
  WAYPOST_WEB_TRUSTED_PROXIES: 10.0.0.0/8
  # The node goes on serving for the delay, while the ingress takes it out of rotation.
  WAYPOST_DRAIN_DELAY: 10s
  WAYPOST_DRAIN_TIMEOUT: 30s
  WAYPOST_LOG_FORMAT: json
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: waypost
spec:
  replicas: 3
  minReadySeconds: 10
  strategy:
    rollingUpdate: { maxSurge: 1, maxUnavailable: 0 }
  selector:
    matchLabels: { app: waypost }
  template:
    metadata:
      labels: { app: waypost }
    spec:
      # More than the drain's delay and timeout together.
      terminationGracePeriodSeconds: 50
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
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app: waypost }
      containers:
        - name: waypost
          image: registry.example/waypost:0.1.0
          envFrom:
            - configMapRef: { name: waypost }
            - secretRef: { name: waypost }
          ports:
            - { name: clients, containerPort: 3001 }
            - { name: admin, containerPort: 9901 }
          startupProbe:
            httpGet: { path: /healthz, port: admin }
            periodSeconds: 2
            failureThreshold: 60
          readinessProbe:
            httpGet: { path: /readyz, port: admin }
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 2
          # Not /readyz: a node outlasts a NATS outage by itself, and a restart would only drop its clients.
          livenessProbe:
            httpGet: { path: /healthz, port: admin }
            timeoutSeconds: 5
          resources:
            requests: { cpu: "1", memory: 512Mi }
            limits: { memory: 2Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /data }
      volumes:
        # Rooms live in NATS. PeerNet and Wolfpack keep keys here, and so need a StatefulSet with a volume.
        - name: data
          emptyDir: {}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: waypost
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: waypost }
---
apiVersion: v1
kind: Service
metadata:
  name: waypost
spec:
  selector: { app: waypost }
  ports:
    - { name: clients, port: 3001, targetPort: clients }
---
# One DNS record for each node, ready or not, for Prometheus to discover.
apiVersion: v1
kind: Service
metadata:
  name: waypost-admin
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: { app: waypost }
  ports:
    - { name: admin, port: 9901, targetPort: admin }
---
# The controller must pass WebSockets on, set X-Forwarded-For, and let a connection be silent for over 20 s.
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: waypost
spec:
  tls:
    - hosts: [waypost.example]
      secretName: waypost-tls
  rules:
    - host: waypost.example
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service:
                name: waypost
                port: { name: clients }
