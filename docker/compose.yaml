# docker compose -f docker/compose.yaml up --build
# psql postgresql://postgres:bookstore@127.0.0.1:54320/bookstore
name: srml-pg

services:
  postgres:
    build:
      context: ..
      dockerfile: docker/Dockerfile
    environment:
      POSTGRES_DB: bookstore
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-bookstore}
      SRML_EXAMPLE: /usr/share/srml-pg/bookstore
    ports:
      - "127.0.0.1:${SRML_PORT:-54320}:5432"
    healthcheck:
      # Over TCP, which the temporary server that runs the init script does not offer.
      test: ["CMD", "pg_isready", "--host=127.0.0.1", "--username=postgres"]
      interval: 2s
      retries: 30
