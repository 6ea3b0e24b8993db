# pcsindy with real servers. See docs/operations.md; infra/native.py starts the same without containers.
name: pcsindy

# The prefect service builds this image, and the others use it.
x-pcsindy: &pcsindy
  image: pcsindy
  pull_policy: never
  init: true
  restart: unless-stopped

x-prefect-client: &prefect-client
  PREFECT_API_URL: http://prefect:4200/api
  PREFECT_API_AUTH_STRING: pcsindy:${PREFECT_PASSWORD:?set it in infra/.env}

x-archive: &archive ${PCSINDY_ARCHIVE:?set it in infra/.env}:/archive:ro

services:
  postgres:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: pcsindy
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in infra/.env}
    volumes:
      - postgres:/var/lib/postgresql/data
      - ./databases.sql:/docker-entrypoint-initdb.d/databases.sql:ro
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=pcsindy]
      interval: 5s
      retries: 24

  prefect:
    <<: *pcsindy
    build:
      context: ..
      dockerfile: infra/Dockerfile
    command: [prefect, server, start, --host=0.0.0.0, --port=4200]
    environment:
      PGPASSWORD: ${POSTGRES_PASSWORD:?set it in infra/.env}
      PREFECT_SERVER_DATABASE_CONNECTION_URL: postgresql+asyncpg://pcsindy@postgres/prefect
      PREFECT_SERVER_API_AUTH_STRING: pcsindy:${PREFECT_PASSWORD:?set it in infra/.env}
      PREFECT_SERVER_UI_API_URL: http://127.0.0.1:4200/api
    ports: ["127.0.0.1:4200:4200"]
    depends_on:
      postgres: {condition: service_healthy}
    healthcheck:
      test: [CMD, python, -c, "import socket; socket.create_connection(('127.0.0.1', 4200))"]
      interval: 5s
      retries: 60

  mlflow:
    <<: *pcsindy
    command:
      - sh
      - -c
      # A newer MLflow refuses to start on an older one's database.
      - >-
        mlflow db upgrade postgresql+psycopg2://pcsindy@postgres/mlflow
        && exec mlflow server --host=0.0.0.0 --port=5000 --workers=2
        --backend-store-uri=postgresql+psycopg2://pcsindy@postgres/mlflow
        --artifacts-destination=/artifacts
        --allowed-hosts=mlflow:5000,127.0.0.1:5000,localhost:5000
    environment:
      PGPASSWORD: ${POSTGRES_PASSWORD:?set it in infra/.env}
    volumes: [artifacts:/artifacts]
    ports: ["127.0.0.1:5000:5000"]
    depends_on:
      postgres: {condition: service_healthy}
    healthcheck:
      test: [CMD, python, -c, "import socket; socket.create_connection(('127.0.0.1', 5000))"]
      interval: 5s
      retries: 120

  dask-scheduler:
    <<: *pcsindy
    command: [dask, scheduler, --port=8786, --no-dashboard]

  dask-worker:
    <<: *pcsindy
    command:
      - dask
      - worker
      - tcp://dask-scheduler:8786
      - --nthreads=1
      - --no-dashboard
      - --memory-limit=${PCSINDY_WORKER_GIB:-2}GiB
    mem_limit: ${PCSINDY_WORKER_GIB:-2}g
    env_file: [{path: fleet.env, required: false}]
    environment:
      <<: *prefect-client
    volumes: [*archive, scratch:/scratch]
    depends_on: [dask-scheduler]
    deploy:
      replicas: ${PCSINDY_WORKERS:-2}

  prefect-worker:
    <<: *pcsindy
    # For the variables that a fleet file names, such as the passwords of databases and mail.
    env_file: [{path: fleet.env, required: false}]
    command:
      - sh
      - -c
      - >-
        prefect work-pool create pcsindy --type process --overwrite
        && prefect --no-prompt deploy --all --prefect-file /deployment/prefect.yaml
        && exec prefect worker start --pool pcsindy
    environment:
      <<: *prefect-client
      MLFLOW_TRACKING_URI: http://mlflow:5000
      # Links are opened in a browser, which cannot resolve the services' names.
      PCSINDY_MLFLOW_UI_URL: ${PCSINDY_MLFLOW_UI_URL:-http://127.0.0.1:5000}
      PREFECT_UI_URL: ${PREFECT_UI_URL:-http://127.0.0.1:4200}
      PCSINDY_CRON: ${PCSINDY_CRON:?set it in infra/.env}
      PCSINDY_FLEET: /archive/fleet.yaml
      PCSINDY_WORKSPACE: /workspace
      PCSINDY_SCHEDULER: tcp://dask-scheduler:8786
      PCSINDY_SCRATCH: /scratch
    volumes: [*archive, scratch:/scratch, workspace:/workspace]
    depends_on:
      prefect: {condition: service_healthy}
      mlflow: {condition: service_healthy}
      dask-worker: {condition: service_started}

volumes:
  artifacts:
  postgres:
  scratch:
  workspace:
