# The grocery study on a Dask cluster and S3, on one machine: docker compose up --build
# The report is then at http://127.0.0.1:8888/buckets/retail/grocery-model/report.html
name: dfa-dask

# These keys guard only the S3 server below.
x-keys: &keys
  AWS_ACCESS_KEY_ID: demo
  AWS_SECRET_ACCESS_KEY: demo-secret

x-storage: &storage
  <<: *keys
  AWS_ENDPOINT_URL: http://s3:8333
  AWS_DEFAULT_REGION: us-east-1
  AWS_EC2_METADATA_DISABLED: "true"

x-app: &app
  image: dfa-dask:local
  pull_policy: never
  environment: *storage
  init: true
  read_only: true
  tmpfs: ["/tmp:mode=1777"]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 20s

services:
  s3:
    image: chrislusf/seaweedfs:4.48
    command:
      - mini
      - -dir=/data
      - -bucket=retail
      - -ip=127.0.0.1
      - -ip.bind=0.0.0.0
      - -s3.port=8333
      - -filer.port=8888
      - -master.telemetry=false
      - -admin.ui=false
      - -webdav=false
      - -s3.port.iceberg=0
      - -s3.port.lance=0
    environment: *keys
    volumes: ["s3:/data"]
    ports: ["127.0.0.1:8333:8333", "127.0.0.1:8888:8888"]
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:8333/healthz", "http://127.0.0.1:8888/buckets/retail/"]
      interval: 2s
      retries: 60

  scheduler:
    <<: *app
    build: {context: ., dockerfile: deploy/Dockerfile}
    command: [dask, scheduler, --port=8786, "--dashboard-address=:8787"]
    # The dashboard only: whoever reaches port 8786 can run code.
    ports: ["127.0.0.1:8787:8787"]
    healthcheck:
      test: [CMD, python, -c, "from urllib.request import urlopen; urlopen('http://127.0.0.1:8787/health')"]
      interval: 2s
      retries: 60

  worker:
    <<: *app
    command:
      - dask
      - worker
      - tcp://scheduler:8786
      - --nthreads=${WORKER_CPUS:-1}
      - --memory-limit=${WORKER_GIB:-2}GiB
      - --local-directory=/var/tmp
      - --no-dashboard
      - --dashboard-address=:8788
    # Spill to disk: /tmp is memory here.
    volumes: [/var/tmp]
    deploy:
      replicas: ${WORKERS:-2}
      resources:
        limits:
          cpus: ${WORKER_CPUS:-1}
          memory: ${WORKER_GIB:-2}g
    restart: on-failure
    depends_on:
      s3: {condition: service_healthy}
      scheduler: {condition: service_healthy}
    healthcheck:
      test: [CMD, python, -c, "from urllib.request import urlopen; urlopen('http://127.0.0.1:8788/health')"]
      interval: 5s
      retries: 24

  upload:
    <<: *app
    command: [python, -m, pipelines.grocery, --export=s3://retail/grocery]
    depends_on:
      s3: {condition: service_healthy}

  fit:
    <<: *app
    command:
      - dfa-dask
      - fit
      - s3://retail/grocery/transactions.parquet
      - --min-events=50
      - --out=s3://retail/grocery-model
      - --reuse
      - --scheduler=tcp://scheduler:8786
      - --wait-for-workers=${WORKERS:-2}
    depends_on:
      upload: {condition: service_completed_successfully}
      worker: {condition: service_healthy}

  # The fit writes a report too. This one adds product names and demographics.
  report:
    <<: *app
    command:
      - sh
      - -c
      - >-
        dfa-dask report s3://retail/grocery-model
        --products=s3://retail/grocery/products.parquet
        --customers=s3://retail/grocery/customers.parquet
        --formula='age + income * children'
        && echo 'Open http://127.0.0.1:8888/buckets/retail/grocery-model/report.html'
    depends_on:
      fit: {condition: service_completed_successfully}

  # On request, once there is a model: DFA_DASK_TOKEN=... docker compose up serve
  # Its pages are at http://127.0.0.1:8000, with the token as the password. Without one it refuses to start.
  serve:
    <<: *app
    profiles: [serve]
    command: [dfa-dask, serve, "s3://retail/grocery-model", --host=0.0.0.0, --port=8000]
    environment:
      <<: *storage
      DFA_DASK_TOKEN: ${DFA_DASK_TOKEN:-}
    ports: ["127.0.0.1:8000:8000"]
    depends_on:
      report: {condition: service_completed_successfully}
    healthcheck:
      test: [CMD, python, -c, "from urllib.request import urlopen; urlopen('http://127.0.0.1:8000/api/health')"]
      interval: 5s
      retries: 60

volumes:
  s3:
