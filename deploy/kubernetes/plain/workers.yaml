apiVersion: apps/v1
kind: Deployment
metadata:
  name: dfa-dask-worker
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: dfa-dask, app.kubernetes.io/component: worker}
  template:
    metadata:
      labels: {app.kubernetes.io/name: dfa-dask, app.kubernetes.io/component: worker}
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
        - name: worker
          image: dfa-dask
          command:
            - dask
            - worker
            - $(DASK_SCHEDULER_ADDRESS)
            - --nthreads=$(CPU_LIMIT)
            - --memory-limit=$(MEMORY_LIMIT)
            - --local-directory=/spill
            - --no-dashboard
            - --dashboard-address=:8788
          envFrom:
            - configMapRef: {name: dfa-dask}
            - secretRef: {name: dfa-dask-s3, optional: true}
          env:
            - {name: DASK_SCHEDULER_ADDRESS, value: "$(PROTOCOL)://dfa-dask-scheduler:8786"}
            # Dask's threads and memory follow the limits below.
            - {name: CPU_LIMIT, valueFrom: {resourceFieldRef: {resource: limits.cpu}}}
            - {name: MEMORY_LIMIT, valueFrom: {resourceFieldRef: {resource: limits.memory}}}
            # Under the size of the spill volume, since a pod that overfills it is evicted.
            - {name: DASK_DISTRIBUTED__WORKER__MEMORY__MAX_SPILL, value: 16GiB}
          ports:
            - {name: http-health, containerPort: 8788}
          resources:
            requests: {cpu: "2", memory: 8Gi, ephemeral-storage: 20Gi}
            limits: {cpu: "2", memory: 8Gi}
          startupProbe:
            httpGet: {path: /health, port: http-health}
            periodSeconds: 2
            failureThreshold: 300
          livenessProbe:
            httpGet: {path: /health, port: http-health}
            timeoutSeconds: 10
            failureThreshold: 12
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
            - {name: spill, mountPath: /spill}
            - {name: tls, mountPath: /etc/dask-tls, readOnly: true}
      volumes:
        - {name: tmp, emptyDir: {sizeLimit: 1Gi}}
        - {name: spill, emptyDir: {sizeLimit: 18Gi}}
        - {name: tls, secret: {secretName: dfa-dask-tls, optional: true}}
