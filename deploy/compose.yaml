# A scheduler, two workers and an S3 service on a private network. No port is published.
#
#   export AWS_ACCESS_KEY_ID=gridfas AWS_SECRET_ACCESS_KEY=$(openssl rand -hex 16)
#   docker compose -f deploy/compose.yaml run --rm driver
name: gridfas

x-gridfas: &gridfas
  build: { context: .., dockerfile: deploy/Dockerfile }
  volumes: ["keys:/keys:ro"]
  environment:
    AWS_ACCESS_KEY_ID: ${AWS_ACCESS_KEY_ID:?}
    AWS_SECRET_ACCESS_KEY: ${AWS_SECRET_ACCESS_KEY:?}
    AWS_ENDPOINT_URL: http://s3:7070
    AWS_DEFAULT_REGION: us-east-1
    AWS_EC2_METADATA_DISABLED: "true"

services:
  keys:
    <<: *gridfas
    user: root
    volumes: ["keys:/keys"]
    command: [sh, -c, "test -e /keys/ca.pem || tls.sh keys /keys && chown -R 1000 /keys"]

  s3:
    image: versity/versitygw:latest
    command: [--port, ":7070", posix, /data]
    environment:
      ROOT_ACCESS_KEY: ${AWS_ACCESS_KEY_ID:?}
      ROOT_SECRET_KEY: ${AWS_SECRET_ACCESS_KEY:?}
    volumes: ["runs:/data/runs"] # each folder is a bucket

  scheduler:
    <<: *gridfas
    command: [tls.sh, scheduler, /keys]
    depends_on:
      keys: { condition: service_completed_successfully }

  worker:
    <<: *gridfas
    command: [tls.sh, worker, /keys, "tls://scheduler:8786", --nworkers, "1"]
    deploy: { replicas: 2 }
    depends_on: [scheduler, s3]

  driver:
    <<: *gridfas
    command: >-
      tls.sh with /keys gridfas run /workflows/ising.toml
      --scheduler tls://scheduler:8786 --out s3://runs/ising.zarr --resume
    depends_on: [worker]
    profiles: [driver]

networks:
  default: { internal: true }

volumes:
  keys:
  runs:
