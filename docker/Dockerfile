# Build from the project's root: docker build -f docker/Dockerfile -t srml-pg .
# The default has the major version and the Python that the tests run on.
ARG POSTGRES=18-bookworm

# The server never needs the client, so it stays in this stage.
FROM postgres:${POSTGRES} AS extension
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates python3-venv
COPY . /source
RUN python3 -m venv /client \
    && /client/bin/pip install /source \
    && /client/bin/srml-pg extension --directory /extension

FROM postgres:${POSTGRES}
RUN apt-get update \
    && apt-get install -y --no-install-recommends "postgresql-plpython3-$PG_MAJOR" python3-lxml \
    && rm -rf /var/lib/apt/lists/*
COPY --from=extension /extension/ /usr/share/postgresql/$PG_MAJOR/extension/
COPY examples/bookstore/ /usr/share/srml-pg/bookstore/
COPY docker/init.sh /docker-entrypoint-initdb.d/10-srml.sh
