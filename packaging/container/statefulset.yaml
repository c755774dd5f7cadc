# One server with a volume. First push the image to a registry, name it below, and make the password:
#   kubectl create secret generic hawker --from-literal=password="$(openssl rand -hex 32)"
apiVersion: v1
kind: Service
metadata:
  name: hawker
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/name: hawker
  ports:
    - name: redis
      port: 6379
    - name: http
      port: 8080
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: hawker
spec:
  serviceName: hawker
  # A second pod would be a separate server, not a replica.
  replicas: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: hawker
  template:
    metadata:
      labels:
        app.kubernetes.io/name: hawker
    spec:
      automountServiceAccountToken: false
      # The last snapshot is saved in this time.
      terminationGracePeriodSeconds: 120
      securityContext:
        runAsNonRoot: true
        fsGroup: 999
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: hawker
          image: hawker:0.2.0
          args: ["--appendonly", "yes", "--queue-spill-limit", "10gb", "--http-port", "8080"]
          env:
            - name: HAWKER_REQUIREPASS
              valueFrom:
                secretKeyRef:
                  name: hawker
                  key: password
          ports:
            - name: redis
              containerPort: 6379
            - name: http
              containerPort: 8080
          # The CPU limit sets the number of threads, and three quarters of the memory limit become maxmemory.
          resources:
            limits:
              cpu: "2"
              memory: 1Gi
          livenessProbe:
            httpGet:
              path: /live
              port: http
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet:
              path: /ready
              port: http
            periodSeconds: 5
            timeoutSeconds: 3
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: ["ALL"]
          volumeMounts:
            - name: data
              mountPath: /data
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: ["ReadWriteOnce"]
        resources:
          requests:
            # Room for the spill file, and for a snapshot and an append-only file that each hold the same backlog.
            storage: 50Gi
