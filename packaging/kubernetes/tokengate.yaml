# NOT RUN on a cluster: the tests check these against the Kubernetes 1.31 schemas only.
# Set the image, the upstream and the database, and put a line from `tokengate auth add-token` into the Secret.
apiVersion: v1
kind: Secret
metadata:
  name: tokengate
stringData:
  config.json: |
    {
      "server": { "state_url_file": "database-url" },
      "upstream": { "url": "http://prometheus:9090" },
      "auth": {
        "required": true,
        "admin_tokens": []
      }
    }
  # For minted keys, the account and grants. With only the tokens above, remove this and state_url_file.
  # For a private CA, add its PEM to this Secret as ca.crt, and &sslrootcert=ca.crt here.
  database-url: postgres://tokengate:password@postgres:5432/tokengate?sslmode=verify-full
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: tokengate
spec:
  replicas: 3
  selector:
    matchLabels: { app.kubernetes.io/name: tokengate }
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  template:
    metadata:
      labels: { app.kubernetes.io/name: tokengate }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # The pause before SIGTERM, then the gate's 25 s of draining.
      terminationGracePeriodSeconds: 35
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        fsGroup: 65532
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/name: tokengate }
      containers:
        - name: tokengate
          image: tokengate:0.2.0
          args: [serve, --config, /etc/tokengate/config.json, --listen, "0.0.0.0:8080", --log-format, json]
          ports:
            - { name: http, containerPort: 8080 }
          readinessProbe:
            httpGet: { path: /api/v1/readyz, port: http }
            periodSeconds: 5
          livenessProbe:
            httpGet: { path: /api/v1/healthz, port: http }
          lifecycle:
            # Time for the Service to stop sending new connections here.
            preStop:
              sleep: { seconds: 5 }
          resources:
            requests: { cpu: 50m, memory: 32Mi }
            limits: { memory: 256Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            # The whole directory: a subPath mount never sees the Secret change.
            - { name: config, mountPath: /etc/tokengate, readOnly: true }
      volumes:
        - name: config
          secret: { secretName: tokengate, defaultMode: 288 } # 0440
---
apiVersion: v1
kind: Service
metadata:
  name: tokengate
spec:
  selector: { app.kubernetes.io/name: tokengate }
  ports:
    - { name: http, port: 80, targetPort: http }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: tokengate
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/name: tokengate }
