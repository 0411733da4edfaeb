# Apply this once. Were it run at every start, lost data would be replaced by empty streams unnoticed.
apiVersion: batch/v1
kind: Job
metadata:
  name: waypost-init
spec:
  backoffLimit: 10
  template:
    metadata:
      labels: { app: waypost-init }
    spec:
      restartPolicy: OnFailure
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: init
          image: registry.example/waypost:0.1.0
          args: [cluster, init, --max-size, 10GiB]
          envFrom:
            - configMapRef: { name: waypost }
            - secretRef: { name: waypost }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
