#!/bin/sh
# Runs once, when the container creates its database. SRML_EXAMPLE may name a directory with a
# schema.sql and a rules.xsd to load; the rule set is named after the directory.
set -e

srml_psql() {
    psql --no-psqlrc --quiet --set ON_ERROR_STOP=1 --single-transaction \
        --username "$POSTGRES_USER" --dbname "$POSTGRES_DB" "$@"
}

srml_psql --command 'CREATE EXTENSION IF NOT EXISTS srml CASCADE'

if [ -n "${SRML_EXAMPLE:-}" ]; then
    srml_psql --file "$SRML_EXAMPLE/schema.sql" --file - <<'SQL'
\set name `basename "$SRML_EXAMPLE"`
\set xsd `cat "$SRML_EXAMPLE/rules.xsd"`
INSERT INTO srml.rulesets (name, xsd) VALUES (:'name', :'xsd');
SQL
fi
