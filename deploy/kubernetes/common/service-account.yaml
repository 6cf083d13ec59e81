apiVersion: v1
kind: ServiceAccount
metadata:
  name: dfa-dask
  # To reach S3 by a role instead of keys:
  # annotations:
  #   eks.amazonaws.com/role-arn: arn:aws:iam::111122223333:role/dfa-dask
automountServiceAccountToken: false
