name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
          cache: pip
          cache-dependency-path: requirements/*.txt
      - uses: mamba-org/setup-micromamba@v2
      # The Kubernetes tests make a network namespace of their own, which takes root.
      - run: sudo env "PATH=$PATH" CI=true .ci/run
