-- Everything that holds users' data, or that a dump must carry for the triggers to keep working.

CREATE TABLE srml.rulesets (
    name text PRIMARY KEY CONSTRAINT name_length CHECK (length(name) BETWEEN 1 AND 500),
    xsd text NOT NULL,
    enforcement text NOT NULL DEFAULT 'enforce'
        CONSTRAINT enforce_warn_or_off CHECK (enforcement IN ('enforce', 'warn', 'off')),
    log_corrections boolean NOT NULL DEFAULT false,
    changed_by text,
    changed_at timestamptz,
    _search_path text[],
    _build uuid
);

CREATE TABLE srml._history (
    ruleset text NOT NULL,
    version integer NOT NULL,
    operation text NOT NULL,
    xsd text NOT NULL,
    enforcement text NOT NULL,
    log_corrections boolean NOT NULL,
    changed_by text NOT NULL,
    changed_at timestamptz NOT NULL,
    -- Not a key, so that restoring data into a database that has some history cannot fail.
    build uuid NOT NULL
);
CREATE INDEX _history_ruleset ON srml._history (ruleset, version);
ALTER TABLE srml._history REPLICA IDENTITY FULL;

CREATE TABLE srml._log (
    -- The time, then random digits. A sequence would change the writer's lastval().
    id uuid PRIMARY KEY DEFAULT (
        lpad(to_hex((extract(epoch FROM clock_timestamp()) * 1000000)::bigint), 16, '0')
        || right(gen_random_uuid()::text, 17))::uuid,
    logged_at timestamptz NOT NULL DEFAULT clock_timestamp(),
    logged_by text NOT NULL,
    action text NOT NULL,
    entry jsonb NOT NULL,
    relations regclass[]
);

-- The next three describe what was made of each version of a rule set. They are keyed by its
-- random _build and have no foreign keys, so a dump restores them in any order.
CREATE TABLE srml._builds (
    build uuid PRIMARY KEY,
    ruleset text NOT NULL,
    includes jsonb NOT NULL,
    objects text[] NOT NULL,
    digest text NOT NULL
);

CREATE TABLE srml._bindings (
    build uuid,
    relation regclass,
    pins jsonb NOT NULL,
    reads text[] NOT NULL,
    partitions regclass[] NOT NULL,
    supports text[],
    shape text,
    PRIMARY KEY (build, relation)
);

CREATE TABLE srml._rules (
    build uuid,
    position integer,
    id text NOT NULL,
    root text NOT NULL,
    relation regclass,
    target text,
    mode text NOT NULL,
    deferred boolean NOT NULL,
    events text,
    definition text NOT NULL,
    message text NOT NULL,
    path text,
    reason text,
    PRIMARY KEY (build, position)
);

CREATE TABLE srml._loads (
    only_row boolean PRIMARY KEY,
    writer xid8 NOT NULL
);

-- A type, because a function cannot have both a parameter and a result column called "ruleset".
CREATE TYPE srml._violation AS (
    ruleset text, rule text, relation text, key jsonb, target text, found text, expected text,
    message text
);
