# One image for scheduler, workers and driver. From the repository's root:
#   docker build -f deploy/Dockerfile -t dfa-dask .
ARG BASE=python:3.13-slim-trixie

FROM ${BASE} AS build
WORKDIR /src
# Dependencies first, so that a change of code does not install them again.
# PINS=lakes adds the readers of Delta and Iceberg tables.
ARG PINS=runtime
COPY requirements/runtime.txt requirements/lakes.txt ./
RUN python -m venv /opt/venv \
    && /opt/venv/bin/pip install --no-cache-dir --no-deps --only-binary :all: -r "${PINS}.txt"
COPY pyproject.toml README.md LICENSE ./
COPY dfa_dask dfa_dask
COPY pipelines pipelines
RUN /opt/venv/bin/pip install --no-cache-dir --no-deps . \
    && /opt/venv/bin/pip check
COPY deploy/precompile.py deploy/
RUN /opt/venv/bin/python deploy/precompile.py

FROM ${BASE}
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /tmp dfa
COPY --from=build /opt/venv /opt/venv
# Only /tmp need be writable. A kernel that was not precompiled for the processor at hand is compiled there.
ENV PATH=/opt/venv/bin:$PATH \
    HOME=/tmp \
    NUMBA_CACHE_DIR=/tmp/numba \
    MPLCONFIGDIR=/tmp/matplotlib \
    PYTHONUNBUFFERED=1
# Dask's threads fill the cores, and freed blocks would linger in per-thread arenas.
ENV OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1 \
    MALLOC_ARENA_MAX=2
USER 10001:10001
WORKDIR /tmp
CMD ["dfa-dask", "--help"]
