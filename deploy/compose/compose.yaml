# Ray, MLflow and PostgreSQL on one machine. In this folder:
#
#   (umask 077; for name in RAY_AUTH_TOKEN POSTGRES_PASSWORD MLFLOW_PASSWORD MLFLOW_SECRET_KEY; do
#       echo "$name=$(openssl rand -hex 32)"; done > .env)
#   docker compose up --detach --build --scale worker=3
#   docker compose exec head mfbo-ray run thermal-fin --dir fin --address auto
#
# MLflow is then at http://127.0.0.1:5000, for the user admin with the MLFLOW_PASSWORD in .env.
# Other users of this machine can reach the containers' own addresses, so each service has a secret.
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
    RAY_enable_metrics_collection: "0" # Their port would ask for no token.
    RAY_worker_niceness: "0"
    MLFLOW_TRACKING_URI: http://mlflow:5000
    MLFLOW_TRACKING_USERNAME: admin
    MLFLOW_TRACKING_PASSWORD: ${MLFLOW_PASSWORD:?see the top of compose.yaml}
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
      mlflow server --app-name basic-auth --host 0.0.0.0 --port 5000 --artifacts-destination /artifacts
      --backend-store-uri postgresql+psycopg2://mlflow@postgres/mlflow
      --allowed-hosts mlflow:5000,localhost:5000,127.0.0.1:5000
    environment:
      MLFLOW_AUTH_ADMIN_PASSWORD: ${MLFLOW_PASSWORD:?see the top of compose.yaml}
      MLFLOW_FLASK_SERVER_SECRET_KEY: ${MLFLOW_SECRET_KEY:?see the top of compose.yaml}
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
