# Ray, MLflow and PostgreSQL on one machine. In this folder:
#
#   printf 'RAY_AUTH_TOKEN=%s\nPOSTGRES_PASSWORD=%s\n' $(openssl rand -hex 32) $(openssl rand -hex 16) > .env
#   docker compose up --detach --build --scale worker=3
#   docker compose exec head mfbo-ray run thermal-fin --dir fin --address auto
#
# MLflow is then at http://127.0.0.1:5000. Ray's ports stay inside the Compose network.
name: mfbo-ray

x-node: &node
  image: mfbo-ray
  pull_policy: never
  init: true
  restart: unless-stopped
  shm_size: 1gb
  environment:
    RAY_AUTH_MODE: token
    RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:?see the top of compose.yaml}
    RAY_worker_niceness: "0"
    MLFLOW_TRACKING_URI: http://mlflow:5000
  volumes:
    - campaigns:/campaigns

services:
  postgres:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: mlflow
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?see the top of compose.yaml}
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, --username, mlflow]
      interval: 5s

  mlflow:
    image: mfbo-ray
    build:
      context: ../..
      dockerfile: deploy/compose/Dockerfile
    restart: unless-stopped
    command: >-
      mlflow server --host 0.0.0.0 --port 5000 --artifacts-destination /artifacts
      --backend-store-uri postgresql+psycopg2://mlflow@postgres/mlflow
      --allowed-hosts mlflow:5000,localhost:5000,127.0.0.1:5000
    environment:
      PGPASSWORD: ${POSTGRES_PASSWORD}
    ports:
      - 127.0.0.1:5000:5000
    volumes:
      - artifacts:/artifacts
    depends_on:
      postgres:
        condition: service_healthy

  head:
    <<: *node
    command: ray start --block --head --port 6379 --num-cpus 0 --include-dashboard=false --disable-usage-stats
    depends_on: [mlflow]

  worker:
    <<: *node
    command: ray start --block --address head:6379 --num-cpus 2
    depends_on: [head]

volumes:
  artifacts:
  campaigns:
  database:
