# The one file to edit. Then: kubectl apply -k deploy/kubernetes
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: dfa-dask

resources:
  - common
  - plain  # or `operator`, for a DaskJob
  # - nightly  # update and forecast every night; needs a model of --method retail at OUTPUT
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
      - FIT_OPTIONS=--rank 1-5
      - MIN_WORKERS=2
      - AWS_DEFAULT_REGION=us-east-1
      # - AWS_ENDPOINT_URL=https://s3.example.com
      # For `nightly` alone:
      - UPDATE_INPUT=s3://my-bucket/recent/
      - UPDATE_OPTIONS=
      - FORECAST_OUTPUT=s3://my-bucket/forecasts/latest.parquet
      - FORECAST_OPTIONS=--horizon 28d
    envs:
      - transport/tcp.env  # or transport/tls.env
    options:
      # kustomize would not carry a suffix into a DaskJob.
      disableNameSuffixHash: true
