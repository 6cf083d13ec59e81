apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: dfa-dask
  # The operator copies this onto every pod, where the NetworkPolicy looks for it.
  labels: {app.kubernetes.io/name: dfa-dask}
spec:
  job:
    spec:
      # The command counts its own retries: `OnFailure` would restart for ever, also on bad input.
      restartPolicy: Never
      serviceAccountName: dfa-dask
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: fit
          image: dfa-dask
          # The shell splits FIT_OPTIONS into words. Each retry resumes from the checkpoints under OUTPUT.
          command:
            - sh
            - -fc
            - |
              [ "${COMMAND:=fit}" != fit ] || COMMAND="fit --reuse"  # analyze reuses a finished model unasked
              trap 'kill $!; wait; exit 143' TERM
              for pause in 0 10 20 40 80 160 320; do
                sleep $pause & wait $!
                dfa-dask $COMMAND "$INPUT" --out "$OUTPUT" \
                  --wait-for-workers "$MIN_WORKERS" --timeout 900 $FIT_OPTIONS & wait $!
                code=$?
                case $code in 0|2) break;; esac
              done
              exit $code
          envFrom:
            - configMapRef: {name: dfa-dask}
            - secretRef: {name: dfa-dask-s3, optional: true}
          env:
            - {name: DASK_SCHEDULER_ADDRESS, value: "$(PROTOCOL)://dfa-dask-scheduler:8786"}
          resources:
            requests: {cpu: "1", memory: 4Gi}
            limits: {cpu: "1", memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
            - {name: tls, mountPath: /etc/dask-tls, readOnly: true}
      volumes:
        - {name: tmp, emptyDir: {sizeLimit: 4Gi}}
        - {name: tls, secret: {secretName: dfa-dask-tls, optional: true}}
  cluster:
    spec:
      scheduler:
        service:
          type: ClusterIP
          selector: {dask.org/cluster-name: dfa-dask, dask.org/component: scheduler}
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
            - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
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
      worker:
        replicas: 2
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
                - --name=$(DASK_WORKER_NAME)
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
