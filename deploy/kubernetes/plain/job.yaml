apiVersion: batch/v1
kind: Job
metadata:
  name: dfa-dask-fit
spec:
  # Each retry resumes from the checkpoints under OUTPUT.
  backoffLimit: 6
  podFailurePolicy:
    rules:
      # An eviction is not the job's fault.
      - action: Ignore
        onPodConditions: [{type: DisruptionTarget, status: "True"}]
      # Bad input would fail again.
      - action: FailJob
        onExitCodes: {containerName: fit, operator: In, values: [2]}
  template:
    metadata:
      labels: {app.kubernetes.io/name: dfa-dask, app.kubernetes.io/component: fit}
    spec:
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
          # The shell splits FIT_OPTIONS into words, and `exec` lets SIGTERM reach the fit.
          command:
            - sh
            - -fc
            - |
              [ "${COMMAND:=fit}" != fit ] || COMMAND="fit --reuse"  # analyze reuses a finished model unasked
              exec dfa-dask $COMMAND "$INPUT" --out "$OUTPUT" \
                --wait-for-workers "$MIN_WORKERS" --timeout 900 $FIT_OPTIONS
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
