apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - daskjob.yaml
  - disruption-budget.yaml
  - network-policy.yaml
