# Whoever reaches a scheduler or a worker can run code on it, so only the job's own pods may.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dfa-dask
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: dfa-dask}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: dfa-dask}
