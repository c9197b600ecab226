# The image of every Kubeflow step and of `topk mirror`, and that of Beam's workers. See docs/kubeflow.md.
#   docker build --platform linux/amd64 --tag REGISTRY/topk:TAG .
#   docker build --platform linux/amd64 --tag REGISTRY/topk-worker:TAG --target beam-worker .
FROM python:3.11-slim-bookworm AS build

# uv, because pip refuses TFX 1.16 on Python 3.11. Bytecode, because TFX imports three times faster with it.
ENV UV_COMPILE_BYTECODE=1 UV_NO_CACHE=1 UV_PYTHON=/opt/topk/bin/python
RUN pip install --no-cache-dir uv && python -m venv --without-pip /opt/topk
WORKDIR /source

# Nothing is compiled: pyproject.toml overrides the one dependency that has no wheel.
# The dependencies come first, so that a change to the source does not install them again.
COPY pyproject.toml requirements.lock ./
RUN uv pip install --constraint requirements.lock --requirement pyproject.toml --extra tfx --extra s3
COPY . .
RUN uv pip install --no-deps .

FROM python:3.11-slim-bookworm AS beam-worker
COPY --from=build /opt/topk /opt/topk
# The versions of Python and Beam must be those of the image that starts the job.
COPY --from=apache/beam_python3.11_sdk:2.72.0 /opt/apache/beam /opt/apache/beam
# Otherwise the entry point makes a virtual environment of its own, which would not see /opt/topk.
ENV PATH=/opt/topk/bin:$PATH RUN_PYTHON_SDK_IN_DEFAULT_ENVIRONMENT=1
# The entry point calls pip, to list what is installed and to add any package that the job stages.
RUN python -m ensurepip --default-pip
ENTRYPOINT ["/opt/apache/beam/boot"]

FROM python:3.11-slim-bookworm
COPY --from=build /opt/topk /opt/topk
# The launcher keeps its copies of artifacts in these, and its older releases mount nothing there.
RUN mkdir --mode=1777 /gcs /minio /s3
ENV PATH=/opt/topk/bin:$PATH HOME=/tmp PYTHONUNBUFFERED=1
USER 65534:65534
WORKDIR /tmp
CMD ["topk", "--help"]
