# The operator never makes the runner again, so a drain or an autoscaler has to wait for the fit.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: dfa-dask-runner
spec:
  minAvailable: 1
  selector:
    matchLabels: {dask.org/cluster-name: dfa-dask, dask.org/component: job-runner}
