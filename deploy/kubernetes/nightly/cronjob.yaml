apiVersion: batch/v1
kind: CronJob
metadata:
  name: dfa-dask-nightly
spec:
  schedule: "0 3 * * *"
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  startingDeadlineSeconds: 43200
  jobTemplate:
    spec:
      # Under `Forbid`, a run that hangs would hold up every later one.
      activeDeadlineSeconds: 82800
      # A retry is safe: rows that the model holds are not counted again.
      backoffLimit: 6
      podFailurePolicy:
        rules:
          # An eviction is not the job's fault.
          - action: Ignore
            onPodConditions: [{type: DisruptionTarget, status: "True"}]
          # Bad input would fail again.
          - action: FailJob
            onExitCodes: {containerName: nightly, operator: In, values: [2]}
      template:
        metadata:
          labels: {app.kubernetes.io/name: dfa-dask, app.kubernetes.io/component: nightly}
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
            - name: nightly
              image: dfa-dask
              # The shell splits the options into words. The trap and `exec` let SIGTERM reach each command.
              command:
                - sh
                - -fc
                - |
                  trap 'kill $!; wait; exit 143' TERM
                  dfa-dask update "$OUTPUT" "$UPDATE_INPUT" $UPDATE_OPTIONS &
                  wait $! || exit
                  [ -n "$FORECAST_OUTPUT" ] || exit 0  # the update has written the answers
                  exec dfa-dask forecast "$OUTPUT" --out "$FORECAST_OUTPUT" $FORECAST_OPTIONS
              envFrom:
                - configMapRef: {name: dfa-dask}
                - secretRef: {name: dfa-dask-s3, optional: true}
              env:
                # The pod is its own cluster, on loopback and without TLS. A tls:// scheduler is still joined by TLS.
                - {name: DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION, value: "False"}
              resources:
                requests: {cpu: "2", memory: 8Gi}
                limits: {cpu: "2", memory: 8Gi}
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
