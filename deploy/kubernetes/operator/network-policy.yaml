# The operator asks the scheduler which workers to retire when it scales down.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dfa-dask-operator
spec:
  podSelector:
    matchLabels: {dask.org/cluster-name: dfa-dask, dask.org/component: scheduler}
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: dask-operator}
          podSelector:
            matchLabels: {app.kubernetes.io/name: dask-kubernetes-operator}
      ports:
        - port: 8786
        - port: 8787
