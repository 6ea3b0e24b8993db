# One image serves as Prefect server and worker, MLflow server, and Dask scheduler and worker.
# Build from the repository's root: docker build -f infra/Dockerfile -t pcsindy .
FROM python:3.11-slim

COPY . /source
RUN pip install --no-cache-dir --constraint /source/requirements.lock "/source[s3,servers]" \
    && useradd --create-home pcsindy \
    && install -d -o pcsindy /workspace /scratch /artifacts \
    && install -D -m 644 /source/infra/prefect.yaml /deployment/prefect.yaml

ENV DO_NOT_TRACK=true \
    PREFECT_SERVER_ANALYTICS_ENABLED=false \
    PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY=false \
    PREFECT_SERVER_UI_STATIC_DIRECTORY=/home/pcsindy/ui \
    MLFLOW_DISABLE_TELEMETRY=true \
    MLFLOW_MODEL_CATALOG_URI="" \
    MLFLOW_SERVER_ENABLE_JOB_EXECUTION=false \
    GX_ANALYTICS_ENABLED=false \
    OPENBLAS_NUM_THREADS=1

USER pcsindy
WORKDIR /home/pcsindy
CMD ["pcsindy", "--help"]
