# Not in the kustomization, so that deleting a job leaves the namespace and its Secrets alone.
apiVersion: v1
kind: Namespace
metadata:
  name: dfa-dask
  labels:
    pod-security.kubernetes.io/enforce: restricted
    pod-security.kubernetes.io/warn: restricted
