# The one file to edit. Then: kubectl apply -k deploy/kubernetes
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: dfa-dask

resources:
  - common
  - plain  # or `operator`, for a DaskJob
  # - nightly  # update the model at OUTPUT and its answers every night
  # - serve  # pages and an API on the model at OUTPUT; needs the secret dfa-dask-serve, with a `token`

images:
  - name: dfa-dask
    newName: registry.example.com/dfa-dask
    newTag: "0.1.0"

configMapGenerator:
  - name: dfa-dask
    literals:
      - INPUT=s3://my-bucket/logs/
      - OUTPUT=s3://my-bucket/models/first
      - COMMAND=analyze  # or `fit`, for a model without answers
      - FIT_OPTIONS=
      - MIN_WORKERS=2
      - AWS_DEFAULT_REGION=us-east-1
      # - AWS_ENDPOINT_URL=https://s3.example.com
      # For `nightly` alone:
      - UPDATE_INPUT=s3://my-bucket/recent/
      - UPDATE_OPTIONS=--quick
      # Only for lists other than those of OUTPUT/answers/, since all are scored again:
      # - FORECAST_OUTPUT=s3://my-bucket/forecasts/latest.parquet
      # - FORECAST_OPTIONS=--horizon 28d --new-only
      # For `serve` alone:
      - SERVE_OPTIONS=
    envs:
      - transport/tcp.env  # or transport/tls.env
    options:
      # kustomize would not carry a suffix into a DaskJob.
      disableNameSuffixHash: true
