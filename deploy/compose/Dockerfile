# From the root of a clone: docker build -f deploy/compose/Dockerfile -t mfbo-ray .
FROM python:3.11-slim-bookworm

# KubeRay's probes use wget.
RUN apt-get update \
    && apt-get install -y --no-install-recommends wget xfoil xvfb xfonts-base \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml constraints.txt README.md /src/
COPY mfbo_ray /src/mfbo_ray
COPY problems /src/problems
RUN pip install --no-cache-dir -c /src/constraints.txt /src 'mlflow[auth]' 'ray[default]' psycopg2-binary

RUN useradd --create-home --uid 1000 mfbo && install -d -o mfbo /campaigns /artifacts
USER mfbo
WORKDIR /campaigns
ENV MLFLOW_DISABLE_TELEMETRY=true RAY_USAGE_STATS_ENABLED=0
CMD ["mfbo-ray", "--help"]
