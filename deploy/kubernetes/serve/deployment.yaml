apiVersion: v1
kind: Service
metadata:
  name: dfa-dask-serve
spec:
  selector: {app.kubernetes.io/name: dfa-dask-serve}
  ports:
    - {name: http, port: 80, targetPort: http, protocol: TCP}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: dfa-dask-serve
spec:
  replicas: 1
  selector:
    matchLabels: {app.kubernetes.io/name: dfa-dask-serve}
  template:
    metadata:
      # Not the job's label: other pods may reach this one, and it may not reach a scheduler.
      labels: {app.kubernetes.io/name: dfa-dask-serve}
    spec:
      serviceAccountName: dfa-dask
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: serve
          image: dfa-dask
          # The shell splits SERVE_OPTIONS into words, and `exec` lets SIGTERM reach the server.
          command:
            - sh
            - -fc
            - exec dfa-dask serve "$OUTPUT" --host=0.0.0.0 --port=8000 --token-file=/etc/dfa-dask/token $SERVE_OPTIONS
          envFrom:
            - configMapRef: {name: dfa-dask}
            - secretRef: {name: dfa-dask-s3, optional: true}
          ports:
            - {name: http, containerPort: 8000}
          resources:
            requests: {cpu: "1", memory: 4Gi}
            limits: {cpu: "1", memory: 4Gi}
          # It listens once it is ready, which takes minutes if a large model's forecast rule must be learned.
          startupProbe:
            httpGet: {path: /api/health, port: http}
            periodSeconds: 2
            failureThreshold: 450
          readinessProbe:
            httpGet: {path: /api/health, port: http}
            timeoutSeconds: 10
            failureThreshold: 3
          livenessProbe:
            httpGet: {path: /api/health, port: http}
            timeoutSeconds: 10
            failureThreshold: 12
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
            - {name: token, mountPath: /etc/dfa-dask, readOnly: true}
      volumes:
        - {name: tmp, emptyDir: {sizeLimit: 1Gi}}
        - {name: token, secret: {secretName: dfa-dask-serve}}
