apiVersion: v1
kind: Service
metadata:
  name: dfa-dask-scheduler
spec:
  selector: {app.kubernetes.io/name: dfa-dask, app.kubernetes.io/component: scheduler}
  ports:
    - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
    - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: dfa-dask-scheduler
spec:
  replicas: 1
  strategy: {type: Recreate}  # two schedulers would split the workers between them
  selector:
    matchLabels: {app.kubernetes.io/name: dfa-dask, app.kubernetes.io/component: scheduler}
  template:
    metadata:
      labels: {app.kubernetes.io/name: dfa-dask, app.kubernetes.io/component: scheduler}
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
        - name: scheduler
          image: dfa-dask
          command: [dask, scheduler, --protocol=$(PROTOCOL), --port=8786, "--dashboard-address=:8787"]
          envFrom:
            - configMapRef: {name: dfa-dask}
          ports:
            - {name: tcp-comm, containerPort: 8786}
            - {name: http-dashboard, containerPort: 8787}
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {cpu: "1", memory: 2Gi}
          startupProbe:
            httpGet: {path: /health, port: http-dashboard}
            periodSeconds: 2
            failureThreshold: 300
          readinessProbe:
            httpGet: {path: /health, port: http-dashboard}
            timeoutSeconds: 10
            failureThreshold: 12
          livenessProbe:
            httpGet: {path: /health, port: http-dashboard}
            timeoutSeconds: 10
            failureThreshold: 12
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
            - {name: tls, mountPath: /etc/dask-tls, readOnly: true}
      volumes:
        - {name: tmp, emptyDir: {sizeLimit: 1Gi}}
        - {name: tls, secret: {secretName: dfa-dask-tls, optional: true}}
