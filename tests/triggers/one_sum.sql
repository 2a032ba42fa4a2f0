-- Rule set 'billing', compiled by srml-pg. To change it, compile the rule file again.
--   total: invoice: total := sum(line/amount)
-- Stored rows are not judged. To list the bad ones: SELECT * FROM public.srml_billing_violations();
BEGIN;

DO $$BEGIN PERFORM pg_catalog.set_config('srml.path', pg_catalog.current_setting('search_path'), true),
  pg_catalog.set_config('srml.checks', pg_catalog.current_setting('check_function_bodies'), true); END$$;
SET LOCAL search_path = pg_catalog, pg_temp;
SET LOCAL check_function_bodies = off;

-- Waits for uncommitted writers, so that none slips past the triggers.
LOCK TABLE public.invoice, public.line IN SHARE ROW EXCLUSIVE MODE;

-- Removes what an earlier script made.
DO $$
DECLARE
  homes oid[] := ARRAY[to_regnamespace('"public"')]::oid[]; step text;
BEGIN
  FOR step IN WITH ours AS (SELECT c.*, replace(o.type, 'composite ', '') AS type, o.identity FROM (
    SELECT tableoid, oid, proname, pronamespace, 0, proacl, prosecdef FROM pg_proc UNION ALL
    SELECT tableoid, oid, relname, relnamespace, reltype, relacl, relkind <> 'c' FROM pg_class
  ) c(catalog, id, name, home, row, acl, closed), pg_identify_object(catalog, id, 0) o
  WHERE home = ANY (homes) AND starts_with(c.name, 'srml_billing_') AND (
    (home, substr(c.name, 14)) IN (SELECT pronamespace,
    regexp_split_to_table(prosrc, '[[:space:]]') FROM pg_proc WHERE proname = 'srml_billing_manifest') IS TRUE
    OR starts_with(concat(obj_description(id), obj_description(row)), 'srml-pg rule set "billing": '))),
  triggers AS (SELECT t.*, home::regnamespace FROM pg_trigger t JOIN ours ON id = tgfoid AND tgparentid = 0)
  SELECT sql FROM (
    SELECT repeat(format('SET CONSTRAINTS %s.%I IMMEDIATE;', home, tgname), 202), 0 FROM triggers WHERE tgdeferrable
    UNION ALL SELECT format('DROP TRIGGER %I ON %s', tgname, tgrelid::regclass), 1 FROM triggers
    UNION ALL SELECT concat('DROP ', type, ' ', string_agg(identity, ', ')), strpos('  view function table sequence type', type)
    FROM ours GROUP BY type
  ) s(sql, place) ORDER BY place LOOP EXECUTE step; END LOOP;
END
$$;

CREATE TYPE public.srml_billing__invoice_totals AS (k1 int8, children int8, sum_1 numeric, count_2 int8);

CREATE TYPE public.srml_billing__invoice_row AS ("id" int4, "total" numeric);

CREATE TYPE public.srml_billing__invoice_held AS (place tid, r public.srml_billing__invoice_row, totals public.srml_billing__invoice_totals);

CREATE TYPE public.srml_billing__invoice_verdict AS (holds bool, cause text, value numeric, expected text, absent text);

CREATE TYPE public.srml_billing__line_row AS ("amount" numeric, "id" int4, "invoice_id" int4);

-- Who last wrote under each key of public.invoice.
CREATE UNLOGGED TABLE public.srml_billing__invoice_locks (k1 int8, writer xid8, version uuid, summed_by xid8,
  totals public.srml_billing__invoice_totals, PRIMARY KEY (k1));

-- Rows of public.invoice that wait for a rule.
CREATE UNLOGGED TABLE public.srml_billing__invoice_queue (writer xid8, stage text, round int4, single int8[], keys int8[],
  UNIQUE (writer, stage, single));

-- Keeps what rules read of public.invoice from being dropped or retyped.
CREATE VIEW public.srml_billing__invoice_is_read_by_total AS SELECT r.id, r.total FROM public.invoice AS r WHERE false;

-- Keeps what rules read of public.line from being dropped or retyped.
CREATE VIEW public.srml_billing__line_is_read_by_total AS SELECT r.amount, r.id, r.invoice_id FROM public.line AS r WHERE false;

-- IMMUTABLE, so that it is asked once per plan.
CREATE FUNCTION public.srml_billing_has_row_security(relation regclass) RETURNS boolean
LANGUAGE plpgsql IMMUTABLE
AS $$ BEGIN RETURN (SELECT relrowsecurity FROM pg_class WHERE oid = relation::oid); END $$;

-- Raises 40001 if the snapshot is too old to judge by.
CREATE FUNCTION public.srml_billing_require_current(rules regproc, relations regclass[]) RETURNS void
LANGUAGE plpgsql
AS $$
BEGIN
	-- The lock keeps a rewrite from coming between this check and the reads that rely on it.
	EXECUTE format('LOCK TABLE %s IN ACCESS SHARE MODE', array_to_string(relations, ', '));
	IF NOT EXISTS (SELECT FROM pg_proc WHERE oid = rules) OR EXISTS (
		SELECT FROM pg_class WHERE relfilenode <> pg_relation_filenode(oid) AND oid = ANY (
			relations || ARRAY(SELECT relid FROM unnest(relations) AS r, pg_partition_tree(r)))) THEN
		RAISE serialization_failure USING HINT = 'Retry the transaction.', MESSAGE =
			'could not serialize access: the rules changed, or a table that they read was '
			'rewritten, after this transaction began';
	END IF;
END
$$;

-- Raises 40001 if any transaction has committed since the snapshot, unless the table is empty.
CREATE FUNCTION public.srml_billing_require_fresh(relation regclass) RETURNS void
LANGUAGE plpgsql
AS $$
DECLARE
	snapshot constant pg_snapshot := pg_current_snapshot();
	later bigint := pg_snapshot_xmax(snapshot)::text::bigint;
	stale boolean := EXISTS (
		SELECT FROM pg_snapshot_xip(snapshot) AS x WHERE pg_xact_status(x) = 'committed');
BEGIN
	IF current_setting('transaction_isolation') ~ 'committed' OR pg_relation_size(relation) = 0 AND NOT EXISTS (
		SELECT FROM pg_partition_tree(relation) AS p WHERE pg_relation_size(p.relid) > 0) THEN
		RETURN;
	END IF;
	BEGIN
		WHILE NOT stale LOOP
			stale := pg_xact_status(later::text::xid8) IS NOT DISTINCT FROM 'committed';
			later := later + 1;
		END LOOP;
	EXCEPTION WHEN invalid_parameter_value THEN
		RETURN;  -- The newest transaction has been passed.
	END;
	RAISE serialization_failure USING
		MESSAGE = format('could not serialize access: %s may have rows that this transaction '
						 'cannot see, and all of them must be judged', relation),
		HINT = 'Retry the transaction at READ COMMITTED.';
END
$$;

-- Notes that a statement is no longer under way.
CREATE FUNCTION public.srml_billing_end(word text, event text) RETURNS text
LANGUAGE sql
AS $$
	SELECT set_config('srml.under_way', overlay(current_setting('srml.under_way', true) PLACING ''
		FROM nullif(strpos(current_setting('srml.under_way', true), word || event), 0) FOR length(word) + length(event)), true)
$$;

-- Whether such a statement, or a correction, is still to end.
CREATE FUNCTION public.srml_billing_is_unfinished(pattern text) RETURNS boolean
LANGUAGE sql STABLE
AS $$
	SELECT current_setting('srml.under_way', true) ~ pattern
		OR strpos(current_setting('srml.queued', true), '["correction"') > 0
$$;

-- Notes what a row is about to wait for, and returns how many rounds of waiting have led to it.
CREATE FUNCTION public.srml_billing_queueing(stage text, schema text, trigger_name text, pattern text)
RETURNS integer
LANGUAGE plpgsql
AS $$
BEGIN
	IF stage <> 'commit' THEN
		EXECUTE format('SET CONSTRAINTS %I.%I DEFERRED', schema, trigger_name);
		PERFORM set_config('srml.queued', (
			coalesce(nullif(current_setting('srml.queued', true), ''), '{}')::jsonb
			|| jsonb_build_object(trigger_name, ARRAY[stage, schema, pattern]))::text, true);
	END IF;
	RETURN coalesce(nullif(current_setting('srml.round', true), '')::integer, 0) + 1;
END
$$;

-- Raises the violations, if any. Then fires the queues whose statements have ended, corrections first.
CREATE FUNCTION public.srml_billing_finish(violations jsonb[]) RETURNS void
LANGUAGE plpgsql
AS $$
DECLARE
	under_way constant text := concat(current_setting('srml.under_way', true));
	queued jsonb;
	trigger_name text;
BEGIN
	IF violations IS NOT NULL THEN
		PERFORM public.srml_billing_refuse(violations);
	END IF;
	PERFORM set_config('srml.under_way', under_way || '*', true);
	LOOP
		queued := nullif(current_setting('srml.queued', true), '');
		trigger_name := (SELECT key FROM jsonb_each(queued) WHERE under_way !~ (value ->> 2)
						 ORDER BY value ->> 0 = 'verdict' LIMIT 1);
		EXIT WHEN trigger_name IS NULL;
		PERFORM set_config('srml.queued', replace((queued - trigger_name)::text, '{}', ''), true);
		EXECUTE format('SET CONSTRAINTS %I.%I IMMEDIATE', queued -> trigger_name ->> 1, trigger_name);
	END LOOP;
	PERFORM set_config('srml.under_way', under_way, true);
END
$$;

-- The role of the client, even inside a SECURITY DEFINER function.
CREATE FUNCTION public.srml_billing_writer() RETURNS name
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp
AS $$ SELECT coalesce(nullif(current_setting('role'), 'none')::name, session_user) $$;

-- Whether a role can select these columns in every row.
CREATE FUNCTION public.srml_billing_may_read(reader name, columns jsonb) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp
AS $$
BEGIN
	-- As in PostgreSQL's own errors, a table under row security shows nothing.
	RETURN EXISTS (
		SELECT FROM pg_roles r WHERE r.rolname = reader AND (r.rolsuper OR NOT EXISTS (
			SELECT FROM jsonb_array_elements(columns) AS wanted WHERE NOT EXISTS (
				SELECT FROM pg_namespace n JOIN pg_class c ON c.relnamespace = n.oid
				JOIN pg_attribute a ON a.attrelid = c.oid
				WHERE n.nspname = (wanted ->> 0)::name AND c.relname = (wanted ->> 1)::name
				  AND a.attname = (wanted ->> 2)::name
				  AND has_schema_privilege(r.oid, n.oid, 'USAGE')
				  AND has_column_privilege(r.oid, a.attrelid, a.attnum, 'SELECT')
				  AND (NOT c.relrowsecurity OR r.rolbypassrls
					   OR NOT c.relforcerowsecurity AND pg_has_role(r.oid, c.relowner, 'USAGE'))))));
END
$$;

-- A violation as in DETAIL, less what the role may not read.
CREATE FUNCTION public.srml_billing_shown(violation jsonb, reader name) RETURNS jsonb
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp
AS $$
DECLARE
	withheld constant text[] := ARRAY(
		SELECT key FROM jsonb_each(violation -> 'needs') WHERE NOT public.srml_billing_may_read(reader, value));
	shown constant jsonb := violation - withheld;
BEGIN
	RETURN jsonb_build_object(
		'ruleset', shown -> 'ruleset', 'rule', shown -> 'rule',
		'relation', concat(shown ->> 'schema', '.', shown ->> 'table'),
		'key', shown -> 'key', 'target', shown -> 'target',
		'found', shown -> 'found', 'expected', shown -> 'expected',
		'message', concat(coalesce(shown ->> 'message', shown ->> 'plain'),
						  ' (cannot be computed: ' || (shown ->> 'cause') || ')'),
		'withheld', withheld);
END
$$;

-- Raises violations as one error.
CREATE FUNCTION public.srml_billing_refuse(violations jsonb[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp
AS $$
DECLARE
	error record;
BEGIN
	WITH listed AS (
		SELECT v, shown, shown -> 'withheld' AS withheld, row_number() OVER () AS n
		FROM (SELECT v FROM unnest(violations) WITH ORDINALITY AS u(v, n) ORDER BY v -> 'rank', n LIMIT 100) AS u,
			public.srml_billing_shown(v, public.srml_billing_writer()) AS shown
	), lines AS (
		SELECT n, string_agg(concat(label, '=[', regexp_replace(left(coalesce(value, 'NULL'), 500), '[[:cntrl:]]', ' ', 'g'),
			CASE WHEN length(value) > 500 THEN '...' END, ']'), '. ' ORDER BY place) AS line
		FROM listed, LATERAL (VALUES
			(1, CASE v ->> 'action' WHEN 'would correct' THEN 'Would correct' ELSE 'Validation Error' END || ': Message',
				-- An XSD type's message does not say which column it is about.
				concat(CASE WHEN NOT v ? 'plain' THEN (v ->> 'target') || ': ' END, shown ->> 'message'), true),
			(2, 'Found', shown ->> 'found', v -> 'compares' = 'true' AND NOT withheld ? 'found' OR shown ->> 'found' IS NOT NULL),
			(3, 'Expecting', shown ->> 'expected', v -> 'compares' = 'true' AND NOT withheld ? 'expected' AND v ->> 'cause' IS NULL)
		) AS part(place, label, value, applies)
		WHERE applies AND n <= 10 GROUP BY n)
	SELECT v ->> 'schema' AS schema, v ->> 'table' AS table, v ->> 'rule' AS rule, v ->> 'target' AS target,
		(SELECT string_agg(line, E'\n' ORDER BY n) FROM lines) AS message,
		(SELECT jsonb_agg(shown - 'withheld' ORDER BY n) FROM listed) AS detail,
		concat_ws(' ',
			(SELECT 'The rule read NULL in ' || string_agg(DISTINCT absent, ', ')
				|| '. Unlike in a CHECK, a comparison with NULL is false; empty() and coalesce() test for it.'
			 FROM listed, string_to_table(v ->> 'absent', ', ') AS absent WHERE NOT withheld ? 'expected'),
			v ->> 'hint',
			(SELECT 'Values that you may not read are withheld.' FROM listed WHERE withheld <> '[]' LIMIT 1),
			(SELECT 'More violations are in DETAIL, up to 100.' FROM listed WHERE n = 11)) AS hint
	INTO error FROM listed WHERE n = 1;
	BEGIN
		PERFORM convert_to(error::text, pg_client_encoding());
	EXCEPTION WHEN untranslatable_character THEN  -- Or the client would get that error instead.
		error := jsonb_populate_record(error, regexp_replace(to_jsonb(error)::text, '[^[:ascii:]]', '?', 'g')::jsonb);
	END;
	-- RAISE takes no NULL option, and clients would show an empty one.
	IF error.hint = '' AND error.target IS NULL THEN
		RAISE check_violation USING MESSAGE = error.message, DETAIL = error.detail,
			SCHEMA = error.schema, TABLE = error.table, CONSTRAINT = error.rule;
	ELSIF error.hint = '' THEN
		RAISE check_violation USING MESSAGE = error.message, DETAIL = error.detail,
			SCHEMA = error.schema, TABLE = error.table, CONSTRAINT = error.rule, COLUMN = error.target;
	ELSIF error.target IS NULL THEN
		RAISE check_violation USING MESSAGE = error.message, DETAIL = error.detail,
			SCHEMA = error.schema, TABLE = error.table, CONSTRAINT = error.rule, HINT = error.hint;
	END IF;
	RAISE check_violation USING MESSAGE = error.message, DETAIL = error.detail,
		SCHEMA = error.schema, TABLE = error.table, CONSTRAINT = error.rule, COLUMN = error.target, HINT = error.hint;
END
$$;

-- Stops a write after a schema change.
CREATE FUNCTION public.srml_billing__invoice_guard(fired regclass) RETURNS int4 LANGUAGE sql STABLE AS $$
SELECT num_nulls(CASE
  WHEN NOT (true = ANY (ARRAY[fired = public.srml_billing_unchanged('public.invoice'), fired = public.srml_billing_unchanged('public.line')]))
  THEN public.srml_billing_unchanged(fired::text) END)
$$;

CREATE FUNCTION public.srml_billing__invoice_plus(a public.srml_billing__invoice_totals, b public.srml_billing__invoice_totals)
  RETURNS public.srml_billing__invoice_totals LANGUAGE sql STABLE AS $$
-- Adds a delta
SELECT ROW(a.k1, a.children + coalesce(b.children, 0), a.sum_1 + coalesce(b.sum_1, 0), a.count_2 + coalesce(b.count_2, 0))
$$;

CREATE FUNCTION public.srml_billing__invoice_rule_total(r public.srml_billing__invoice_row, totals_1 public.srml_billing__invoice_totals)
  RETURNS public.srml_billing__invoice_verdict LANGUAGE sql STABLE AS $$
-- total: invoice: total := sum(line/amount)
SELECT ROW(CASE WHEN (totals_1.count_2 > 0) THEN false ELSE ((r.total = totals_1.sum_1) IS TRUE) END,
  CASE WHEN (totals_1.count_2 > 0) THEN 'NaN or infinity used as a number' WHEN (abs(totals_1.sum_1) >= 999999999999.995)
  THEN 'the expected value does not fit the target' END::text,
  CASE WHEN (totals_1.count_2 > 0) THEN NULL WHEN (abs(totals_1.sum_1) >= 999999999999.995) THEN NULL ELSE totals_1.sum_1::numeric END::numeric,
  NULL::text,
  NULL::text)
$$;

CREATE FUNCTION public.srml_billing__invoice_item(r public.srml_billing__line_row, sign int8) RETURNS public.srml_billing__invoice_totals
  LANGUAGE sql STABLE AS $$
-- What a row of public.line adds to the totals
SELECT ROW(r.invoice_id::int8,
  $2,
  $2 * coalesce(CASE WHEN ((r.amount = 'NaN') IS NOT TRUE) THEN r.amount END, 0),
  $2 * num_nonnulls(CASE WHEN (r.amount = 'NaN') THEN true END))
$$;

CREATE FUNCTION public.srml_billing__invoice_sum(key int8) RETURNS SETOF public.srml_billing__invoice_totals LANGUAGE sql STABLE AS $$
-- Computes the totals from the rows
SELECT $1, coalesce(sum(d.children), 0), coalesce(sum(d.sum_1), 0), coalesce(sum(d.count_2), 0)
FROM (SELECT (public.srml_billing__invoice_item(ROW(r.amount, r.id, r.invoice_id)::public.srml_billing__line_row, 1)).* FROM (SELECT $1) AS k(k1)
  JOIN public.line AS r ON r.invoice_id = k.k1) AS d
$$;

-- Removes the locks of unused keys.
CREATE FUNCTION public.srml_billing__invoice_forget(keys int8[]) RETURNS bool LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
	IF current_setting('transaction_isolation') IN ('repeatable read', 'serializable') THEN
		INSERT INTO public.srml_billing__invoice_locks AS m (k1, writer)
		SELECT k.*, pg_current_xact_id() FROM unnest((SELECT keys)) AS k(k1)
		WHERE NOT EXISTS (SELECT FROM public.invoice AS t WHERE t.id = k.k1)
		ON CONFLICT (k1) DO UPDATE SET writer = excluded.writer WHERE m.writer <> excluded.writer;
	END IF;
	DELETE FROM public.srml_billing__invoice_locks AS m WHERE m.k1 = ANY ((SELECT keys)::int8[])
	  AND NOT EXISTS (SELECT FROM public.invoice AS t WHERE t.id = m.k1);
	RETURN true;
END
$$;

-- Locks keys of public.invoice, and updates their totals.
CREATE FUNCTION public.srml_billing__invoice_lock(keys int8[], deltas public.srml_billing__invoice_totals[], earlier uuid[])
  RETURNS public.srml_billing__invoice_held LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
	held public.srml_billing__invoice_held;
	delta public.srml_billing__invoice_totals := deltas[1];
	place text;
	parents int8;
	done bool;
BEGIN
	IF cardinality(keys) = 1 THEN
		SELECT r.ctid, ROW(r.id, r.total)::public.srml_billing__invoice_row INTO held.place, held.r FROM public.invoice AS r WHERE r.id = keys[1]
		  FOR NO KEY UPDATE;
	END IF;
	IF held.place IS NOT NULL THEN
		FOR n IN 2..coalesce(cardinality(deltas), 0) LOOP
			delta := public.srml_billing__invoice_plus(delta, deltas[n]);
		END LOOP;
		UPDATE public.srml_billing__invoice_locks AS m SET writer = pg_current_xact_id(), totals = CASE
		  WHEN m.version IS NOT NULL AND (deltas IS NULL OR m.summed_by <> pg_current_xact_id() OR m.version = ANY (earlier))
		    AND (m.writer = pg_current_xact_id() OR (public.srml_billing__invoice_rule_total((held.r), m.totals)).holds)
		  THEN public.srml_billing__invoice_plus(m.totals, delta) END
		WHERE m.k1 = keys[1] RETURNING m.totals, set_config('srml.at_3a5f29', m.ctid::text, true) INTO held.totals, place;
		IF NOT FOUND THEN
			INSERT INTO public.srml_billing__invoice_locks AS m VALUES (keys[1], pg_current_xact_id()) ON CONFLICT DO NOTHING RETURNING m.ctid
			  INTO place;
		END IF;
		IF FOUND AND (held.totals).children IS NULL THEN
			UPDATE public.srml_billing__invoice_locks AS m SET (totals, version, summed_by) = (
			  SELECT s, CASE WHEN s.children > 8 THEN gen_random_uuid() END, m.writer FROM public.srml_billing__invoice_sum(keys[1]) AS s)
			WHERE m.ctid = place::tid RETURNING m.totals, set_config('srml.at_3a5f29', m.ctid::text, true) INTO held.totals, place;
		END IF;
		IF FOUND THEN
			RETURN held;
		END IF;
	END IF;
	PERFORM FROM unnest((SELECT keys)) AS k(k1)
	CROSS JOIN LATERAL (SELECT * FROM public.invoice AS t WHERE t.id = k.k1 OFFSET 0) AS r FOR NO KEY UPDATE OF r;
	GET DIAGNOSTICS parents = ROW_COUNT;
	INSERT INTO public.srml_billing__invoice_locks AS m (k1, writer, totals)
	SELECT k.k1, pg_current_xact_id(), ROW(k.k1, sum(d.children), sum(d.sum_1), sum(d.count_2))::public.srml_billing__invoice_totals
	FROM unnest((SELECT keys)) AS k(k1) FULL JOIN unnest((SELECT deltas)) AS d ON d.k1 = k.k1 GROUP BY k.k1 ORDER BY k.k1
	ON CONFLICT (k1) DO UPDATE SET writer = pg_current_xact_id(), totals = CASE
	  WHEN m.version IS NOT NULL AND ((SELECT deltas) IS NULL OR m.summed_by <> pg_current_xact_id() OR m.version IN (SELECT unnest(earlier)))
	  AND (m.writer = pg_current_xact_id() OR NOT EXISTS (SELECT FROM public.invoice AS r
	  WHERE r.id = m.k1 AND NOT (public.srml_billing__invoice_rule_total(ROW(r.id, r.total)::public.srml_billing__invoice_row, m.totals)).holds))
	  THEN public.srml_billing__invoice_plus(m.totals, excluded.totals) END;
	IF parents < cardinality(keys) THEN
		-- A parent has gone, is yet to come, or was replaced during the wait.
		LOOP
			PERFORM FROM unnest((SELECT keys)) AS k(k1) JOIN public.invoice AS r ON r.id = k.k1
			WHERE NOT EXISTS (SELECT FROM public.invoice AS t WHERE t.id = k.k1 FOR NO KEY UPDATE);
			EXIT WHEN NOT FOUND;
		END LOOP;
		done := public.srml_billing__invoice_forget(keys);
	END IF;
	UPDATE public.srml_billing__invoice_locks AS m SET (totals, version, summed_by) = (
	  SELECT s, CASE WHEN s.children > 8 THEN gen_random_uuid() END, m.writer FROM public.srml_billing__invoice_sum(m.k1) AS s)
	WHERE m.k1 = ANY ((SELECT keys)::int8[]) AND (m.version IS NULL OR (m.totals).children IS NULL);
	IF FOUND THEN
		PERFORM set_config('srml.at_3a5f29', '(0,0)', true);
	END IF;
	RETURN NULL;
END
$$;

-- Computes totals from the rows.
CREATE FUNCTION public.srml_billing__invoice_recount(keys int8[]) RETURNS bool LANGUAGE plpgsql STRICT AS $$
#variable_conflict use_variable
BEGIN
	PERFORM public.srml_billing__invoice_lock(keys, NULL, NULL);
	UPDATE public.srml_billing__invoice_locks AS m SET version = NULL WHERE m.k1 = ANY ((SELECT keys)::int8[]) AND m.version IS NOT NULL;
	IF FOUND THEN
		PERFORM public.srml_billing__invoice_lock(keys, NULL, NULL);
	END IF;
	RETURN FOUND;
END
$$;

CREATE FUNCTION public.srml_billing__invoice_totals_of(key int8) RETURNS SETOF public.srml_billing__invoice_totals LANGUAGE sql STABLE AS $$
-- Finds the totals, or computes them
SELECT (t).* FROM (SELECT coalesce(
  (SELECT m.totals FROM public.srml_billing__invoice_locks AS m WHERE m.k1 = $1 AND (m.version IS NOT NULL OR m.writer = pg_current_xact_id())),
  (SELECT s FROM public.srml_billing__invoice_sum($1) AS s)) OFFSET 0) AS found(t)
$$;

-- Corrects each row written to public.invoice.
CREATE FUNCTION public.srml_billing__invoice_before() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
  SET search_path = pg_catalog, pg_temp SET row_security = off SET jit = off SET gin_fuzzy_search_limit = 0 SET enable_seqscan = off AS $$
#variable_conflict use_variable
DECLARE
	unchanged pg_catalog.int4 := public.srml_billing__invoice_guard(TG_RELID);
	keys_1 int8[];
	done bool;
	value_1 numeric;
	needed bool;
BEGIN
	IF TG_OP = 'INSERT' OR (pg_trigger_depth() = 1 AND (NEW.total IS DISTINCT FROM OLD.total)) AND NOT (NEW.id IS DISTINCT FROM OLD.id) THEN
		IF TG_OP = 'UPDATE' AND (NEW.total IS DISTINCT FROM OLD.total) THEN
			keys_1 := CASE WHEN NEW.id IS NOT NULL THEN ARRAY[NEW.id::int8] END;
			done := public.srml_billing__invoice_recount(keys_1);
		END IF;
		IF NEW.total IS NOT DISTINCT FROM NULL OR NOT concat(current_setting('srml.under_way', true)) ~ '26229ba832' THEN
			SELECT ((NOT j2.holds) AND (j2.cause IS NULL)), j2.value INTO needed, value_1 FROM (SELECT NEW.id, NEW.total OFFSET 0) AS r
			LEFT JOIN LATERAL public.srml_billing__invoice_totals_of(r.id::int8) AS j1 ON true
			LEFT JOIN LATERAL (SELECT (public.srml_billing__invoice_rule_total(ROW(r.id, r.total)::public.srml_billing__invoice_row,
			  j1)).*) AS j2 ON true;
			IF needed THEN
				NEW.total := value_1;
			END IF;
		END IF;
	END IF;
	RETURN NEW;
END
$$;

-- Notes that a statement is under way.
CREATE FUNCTION public.srml_billing__invoice_begin() RETURNS trigger LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
	noted pg_catalog.text := pg_catalog.set_config('srml.under_way', pg_catalog.concat(pg_catalog.current_setting('srml.under_way', true),
	  TG_ARGV[0], TG_OP), true);
BEGIN
	RETURN NULL;
END
$$;

-- Checks that new keys are free.
CREATE FUNCTION public.srml_billing__invoice_claim(keys int8[]) RETURNS bool LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
	PERFORM FROM unnest((SELECT keys)) AS k(k1)
	CROSS JOIN LATERAL (SELECT * FROM public.invoice AS t WHERE t.id = k.k1 OFFSET 0) AS r GROUP BY k.k1 HAVING count(*) > 1;
	IF FOUND THEN
		RAISE serialization_failure USING HINT = 'Retry the transaction.',
		  MESSAGE = 'could not serialize access: a row with this key was deleted meanwhile';
	END IF;
	RETURN true;
END
$$;

-- Judges a written row against the totals that were locked last.
CREATE FUNCTION public.srml_billing__invoice_passes(r public.srml_billing__invoice_row) RETURNS bool LANGUAGE plpgsql STRICT AS $$
#variable_conflict use_variable
BEGIN
	PERFORM FROM public.srml_billing__invoice_locks AS m WHERE m.ctid = nullif(current_setting('srml.at_3a5f29', true), '')::tid
	  AND (m.k1 = r.id::int8 AND (m.version IS NOT NULL OR m.writer = pg_current_xact_id()) AND (m.totals).children IS NOT NULL
	  AND (public.srml_billing__invoice_rule_total((r), m.totals)).holds) IS TRUE;
	RETURN nullif(FOUND, false);
END
$$;

-- Has rows of public.invoice wait.
CREATE FUNCTION public.srml_billing__invoice_enqueue(stage text, keys int8[]) RETURNS bool LANGUAGE plpgsql AS $$
#variable_conflict use_variable
BEGIN
	INSERT INTO public.srml_billing__invoice_queue
	VALUES (pg_current_xact_id(), stage, public.srml_billing_queueing(stage, 'public', format('~srml_%s_1f488183', stage), '[*]|872439|9ba832'), 
	  CASE WHEN cardinality(keys) = 1 THEN keys END, keys) ON CONFLICT DO NOTHING;
	RETURN true;
END
$$;

-- Refuses corrections that never settle.
CREATE FUNCTION public.srml_billing__invoice_give_up() RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
#variable_conflict use_variable
BEGIN
	PERFORM public.srml_billing_refuse(ARRAY['{"rank": 0, "ruleset": "billing", "rule": "total", "schema": "public", "table": '
	  '"invoice", "target": "total", "compares": false, "needs": {}, "plain": "Corrections never '
	  'settle within 100 steps from row to row: total", "hint": "A correction must not change '
	  'what it is computed from, even by way of other rows."}']::jsonb[]);
END
$$;

-- Writes corrections to public.invoice, and says whether they are stored as given.
CREATE FUNCTION public.srml_billing__invoice_update(keys int8[], corrected public.srml_billing__invoice_row[], place tid, guarded bool)
  RETURNS bool LANGUAGE plpgsql SET search_path = "pg_catalog", "public", "pg_temp" AS $$
#variable_conflict use_variable
DECLARE
	stored bool;
	under_way text;
	right_rows int4 := 0;
BEGIN
	IF pg_catalog.pg_trigger_depth() > 100 THEN
		PERFORM public.srml_billing__invoice_give_up();
	END IF;
	under_way := pg_catalog.set_config('srml.under_way', pg_catalog.concat('*', pg_catalog.current_setting('srml.under_way', true)), true);
	IF NOT guarded AND NOT (pg_catalog.has_table_privilege(coalesce(nullif(pg_catalog.current_setting('role'), 'none')::name, session_user),
	  'public.invoice'::regclass, 'SELECT') AND NOT public.srml_billing_has_row_security('public.invoice'::regclass)) THEN
		DECLARE broken text; BEGIN
			stored := public.srml_billing__invoice_update(keys, corrected, place, true);
			EXCEPTION WHEN integrity_constraint_violation THEN
			IF pg_catalog.starts_with(SQLERRM, 'Validation Error: ') THEN RAISE; END IF;
			GET STACKED DIAGNOSTICS broken = CONSTRAINT_NAME;
			RAISE USING ERRCODE = SQLSTATE, MESSAGE = SQLERRM, CONSTRAINT = broken;
		END;
	ELSIF place IS NOT NULL THEN
		UPDATE public.invoice AS r SET "total" = (corrected[1]).total
		WHERE r.ctid = place RETURNING (r.total::numeric IS NOT DISTINCT FROM (corrected[1]).total) INTO stored;
	ELSE
		FOR stored IN UPDATE public.invoice AS r SET "total" = (v.new).total
		FROM (SELECT pg_catalog.unnest((SELECT keys)), pg_catalog.unnest((SELECT corrected))
		  LIMIT (SELECT pg_catalog.cardinality(keys))) AS v(key, new)
		WHERE r.id OPERATOR(pg_catalog.=) v.key RETURNING (r.total::numeric IS NOT DISTINCT FROM (v.new).total) LOOP
			right_rows := right_rows + stored::int4;
		END LOOP;
		stored := right_rows = pg_catalog.cardinality(keys);
	END IF;
	under_way := pg_catalog.set_config('srml.under_way', pg_catalog.substr(under_way, 2), true);
	RETURN stored;
END
$$;

-- Corrects stored rows of public.invoice.
CREATE FUNCTION public.srml_billing__invoice_correct(keys int8[], locked bool, may_wait bool) RETURNS bool LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
	wrong int8[];
	corrected public.srml_billing__invoice_row[];
	settled bool;
	done bool;
BEGIN
	LOOP
		SELECT array_agg(r.id::int8) FILTER (WHERE r."#needed0"),
		  array_agg(ROW(r.id, r."#value0")::public.srml_billing__invoice_row) FILTER (WHERE r."#needed0"),
		  bool_and((r."#holds0" OR r."#needed0" AND (r."#value0" IS DISTINCT FROM r.total)) IS NOT FALSE)
		INTO wrong, corrected, settled FROM (
		  SELECT r.id, r.total,
		  j2.holds AS "#holds0", ((NOT j2.holds) AND (j2.cause IS NULL)) AS "#needed0", j2.value AS "#value0"
		FROM unnest((SELECT keys)) AS k(k1)
		CROSS JOIN LATERAL (SELECT * FROM public.invoice AS t WHERE t.id = k.k1 OFFSET 0) AS r
		LEFT JOIN LATERAL public.srml_billing__invoice_totals_of(r.id::int8) AS j1 ON true
		LEFT JOIN LATERAL (SELECT (public.srml_billing__invoice_rule_total(ROW(r.id, r.total)::public.srml_billing__invoice_row,
		  j1)).*) AS j2 ON true OFFSET 0) AS r;
		IF wrong IS NULL THEN
			RETURN settled IS NOT FALSE;
		ELSIF may_wait AND (current_setting('srml.under_way', true) <> '' AND current_setting('srml.under_way', true) ~ '2622(872439[UD]|9ba832)')
		  THEN
			done := public.srml_billing__invoice_enqueue('correction', keys);
			RETURN true;
		END IF;
		EXIT WHEN locked;
		-- A row is locked before the value that is written to it is computed.
		PERFORM FROM unnest((SELECT wrong)) AS k(k1)
		CROSS JOIN LATERAL (SELECT * FROM public.invoice AS t WHERE t.id = k.k1 OFFSET 0) AS r FOR NO KEY UPDATE OF r;
		locked := true;
	END LOOP;
	done := public.srml_billing__invoice_update(wrong, corrected, NULL, false);
	RETURN done AND settled IS NOT FALSE;
END
$$;

-- Says how rows of public.invoice break the rules.
CREATE FUNCTION public.srml_billing__invoice_report(news public.srml_billing__invoice_row[]) RETURNS jsonb[] LANGUAGE plpgsql STABLE
  SET search_path = pg_catalog, pg_temp AS $$
#variable_conflict use_variable
DECLARE
	violations jsonb[] := '{}';
BEGIN
	violations := violations || ARRAY(SELECT '{"rank": 0, "ruleset": "billing", "rule": "total", "schema": "public", "table": '
	  '"invoice", "target": "total", "compares": true, "needs": {"key": [["public", "invoice", '
	  '"id"]], "found": [["public", "invoice", "total"]], '
	  '"expected": [["public", "invoice", "id"], ["public", "invoice", "total"], '
	  '["public", "line", "amount"], ["public", "line", "id"], '
	  '["public", "line", "invoice_id"]]}, "plain": "total must equal sum(line/amount)"}'::jsonb
	  || jsonb_build_object('key', jsonb_build_object('id', r.id), 'found', trim_scale(r.total)::text, 'expected', trim_scale(j2.value)::text,
	  'message', 'total must equal sum(line/amount)'::text, 'cause', j2.cause::text)
	FROM unnest((SELECT news)) AS r
	LEFT JOIN LATERAL public.srml_billing__invoice_sum(r.id::int8) AS j1 ON true
	LEFT JOIN LATERAL (SELECT (public.srml_billing__invoice_rule_total(ROW(r.id, r.total)::public.srml_billing__invoice_row, j1)).*) AS j2 ON true
	WHERE (j2.holds IS NOT TRUE));
	RETURN nullif(violations, '{}');
END
$$;

-- Judges stored rows of public.invoice.
CREATE FUNCTION public.srml_billing__invoice_judge(keys int8[], may_wait bool) RETURNS jsonb[] LANGUAGE plpgsql AS $$
#variable_conflict use_variable
DECLARE
	done bool;
	news public.srml_billing__invoice_row[];
	violations pg_catalog.jsonb[];
BEGIN
	PERFORM FROM unnest((SELECT keys)) AS k(k1)
	CROSS JOIN LATERAL (SELECT * FROM public.invoice AS t WHERE t.id = k.k1 OFFSET 0) AS r
	LEFT JOIN LATERAL public.srml_billing__invoice_totals_of(r.id::int8) AS j1 ON true
	LEFT JOIN LATERAL (SELECT (public.srml_billing__invoice_rule_total(ROW(r.id, r.total)::public.srml_billing__invoice_row, j1)).*) AS j2 ON true
	WHERE NOT j2.holds LIMIT 1;
	IF NOT FOUND THEN
		RETURN NULL;
	END IF;
	IF may_wait AND public.srml_billing_is_unfinished('[*]|872439|9ba832') THEN
		done := public.srml_billing__invoice_enqueue('verdict', keys);
		RETURN NULL;
	END IF;
	done := public.srml_billing__invoice_recount(keys);
	IF done THEN
		done := public.srml_billing__invoice_correct(keys, false, false);
	END IF;
	FOR news IN SELECT array_agg(b.new)
	FROM (SELECT ROW(r.id, r.total)::public.srml_billing__invoice_row AS new, row_number() OVER () / 1000 AS n
	FROM unnest((SELECT keys)) AS k(k1)
	CROSS JOIN LATERAL (SELECT * FROM public.invoice AS t WHERE t.id = k.k1 OFFSET 0) AS r) AS b GROUP BY b.n ORDER BY b.n LOOP
		violations := violations || public.srml_billing__invoice_report(news);
		EXIT WHEN cardinality(violations) >= 100;
	END LOOP;
	RETURN violations;
END
$$;

-- Keeps the rules that read public.invoice.
CREATE FUNCTION public.srml_billing__invoice_after() RETURNS trigger LANGUAGE plpgsql STABLE SECURITY DEFINER
  SET search_path = pg_catalog, pg_temp SET row_security = off SET jit = off SET gin_fuzzy_search_limit = 0 SET enable_seqscan = off AS $$
#variable_conflict use_variable
DECLARE
	unchanged pg_catalog.int4 := public.srml_billing__invoice_guard(TG_RELID);
	ended text := public.srml_billing_end('2622872439', TG_OP);
	old_snapshot bool := current_setting('transaction_isolation') IN ('repeatable read', 'serializable');
	claimed_1 int8[];
	done bool;
	keys_1 int8[];
	one_row public.srml_billing__invoice_row[];
	keys_2 int8[];
	freed_1 int8[];
	violations pg_catalog.jsonb[];
BEGIN
	IF old_snapshot THEN
		PERFORM public.srml_billing_require_current('public.srml_billing_refuse', ARRAY['public.invoice', 'public.line']::regclass[]);
	END IF;
	IF TG_OP IN ('INSERT', 'DELETE') THEN
		SELECT array_agg(DISTINCT r.id::int8) FILTER (WHERE old_snapshot AND TG_OP = 'INSERT'),
		  array_agg(DISTINCT r.id::int8) FILTER (WHERE TG_OP = 'INSERT'),
		  array_agg(DISTINCT r.id::int8) FILTER (WHERE TG_OP = 'DELETE')
		INTO claimed_1, keys_1, freed_1 FROM srml_rows AS r;
	ELSE
		SELECT CASE WHEN (r.total IS DISTINCT FROM o.total) THEN ARRAY[r.id::int8] END,
		  ARRAY[ROW(r.id, r.total)::public.srml_billing__invoice_row]
		INTO keys_1, one_row FROM srml_rows AS r, srml_old AS o WHERE NOT EXISTS (SELECT FROM srml_rows OFFSET 1)
		  AND NOT (r.id IS DISTINCT FROM o.id);
		IF NOT FOUND THEN
			SELECT array_agg(DISTINCT r.id::int8) FILTER (WHERE old_snapshot AND r."#changed1"),
			  array_agg(DISTINCT r.id::int8) FILTER (WHERE r."#changed2"),
			  array_agg(DISTINCT r.id::int8) FILTER (WHERE r."#changed1")
			INTO claimed_1, keys_1, freed_1 FROM (SELECT u.*, sum(u."#sign") OVER (PARTITION BY u."#place", u.id) <> 0 AS "#changed1",
			  sum(u."#sign") OVER (PARTITION BY u."#place", u.id, u.total) <> 0 AS "#changed2"
			  FROM (SELECT t.id, t.total, row_number() OVER () AS "#place", 1 AS "#sign" FROM srml_rows AS t
			  UNION ALL SELECT t.id, t.total, row_number() OVER (), -1 FROM srml_old AS t) AS u) AS r;
		END IF;
	END IF;
	IF claimed_1 IS NOT NULL THEN
		done := public.srml_billing__invoice_claim(claimed_1);
	END IF;
	keys_2 := CASE WHEN old_snapshot THEN keys_1 END;
	IF keys_2 IS NOT NULL THEN
		done := public.srml_billing__invoice_lock(keys_2, NULL, NULL) IS NULL;
	END IF;
	IF freed_1 IS NOT NULL THEN
		done := public.srml_billing__invoice_forget(freed_1);
	END IF;
	IF keys_1 IS NOT NULL THEN
		IF NOT coalesce(public.srml_billing__invoice_passes(one_row[1]),
		  public.srml_billing__invoice_correct(keys_1, true, true)) THEN
			violations := violations || public.srml_billing__invoice_judge(keys_1, true);
		END IF;
	END IF;
	IF violations IS NOT NULL OR current_setting('srml.queued', true) <> '' THEN
		PERFORM public.srml_billing_finish(violations);
	END IF;
	RETURN NULL;
END
$$;

-- Keeps the rules that read public.invoice.
CREATE FUNCTION public.srml_billing__invoice_truncate() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
  SET search_path = pg_catalog, pg_temp SET row_security = off SET jit = off SET gin_fuzzy_search_limit = 0 AS $$
#variable_conflict use_variable
DECLARE
	unchanged pg_catalog.int4 := public.srml_billing__invoice_guard(TG_RELID);
	ended text := public.srml_billing_end('2622872439', TG_OP);
	violations pg_catalog.jsonb[];
BEGIN
	DELETE FROM public.srml_billing__invoice_locks AS m WHERE NOT EXISTS (SELECT FROM public.invoice AS t WHERE t.id = m.k1);
	IF violations IS NOT NULL OR current_setting('srml.queued', true) <> '' THEN
		PERFORM public.srml_billing_finish(violations);
	END IF;
	RETURN NULL;
END
$$;

-- The versions that the totals had when the statement began.
CREATE FUNCTION public.srml_billing__invoice_earlier(keys int8[]) RETURNS uuid[] LANGUAGE plpgsql STABLE AS $$
#variable_conflict use_variable
BEGIN
	RETURN coalesce(
	  (SELECT ARRAY[m.version] FROM public.srml_billing__invoice_locks AS m WHERE m.ctid = nullif(current_setting('srml.at_3a5f29', true), '')::tid
	  AND (cardinality(keys) = 1 AND m.k1 = keys[1]) IS TRUE),
	  ARRAY(SELECT (SELECT m.version FROM public.srml_billing__invoice_locks AS m WHERE m.k1 = k.k1) FROM unnest((SELECT keys)) AS k(k1)));
END
$$;

-- Keeps the rules that read public.line.
CREATE FUNCTION public.srml_billing__line_after() RETURNS trigger LANGUAGE plpgsql STABLE SECURITY DEFINER
  SET search_path = pg_catalog, pg_temp SET row_security = off SET jit = off SET gin_fuzzy_search_limit = 0 SET enable_seqscan = off AS $$
#variable_conflict use_variable
DECLARE
	unchanged pg_catalog.int4 := public.srml_billing__invoice_guard(TG_RELID);
	ended text := public.srml_billing_end('26229ba832', TG_OP);
	old_snapshot bool := current_setting('transaction_isolation') IN ('repeatable read', 'serializable');
	keys_1 int8[];
	deltas_1 public.srml_billing__invoice_totals[];
	held_1 public.srml_billing__invoice_held;
	verdict_1 public.srml_billing__invoice_verdict;
	violations pg_catalog.jsonb[];
	sign int8 := CASE TG_OP WHEN 'DELETE' THEN -1 ELSE 1 END;
BEGIN
	IF old_snapshot THEN
		PERFORM public.srml_billing_require_current('public.srml_billing_refuse', ARRAY['public.invoice', 'public.line']::regclass[]);
	END IF;
	IF TG_OP IN ('INSERT', 'DELETE') THEN
		SELECT ARRAY[public.srml_billing__invoice_item(ROW(r.amount, r.id, r.invoice_id)::public.srml_billing__line_row, sign)],
		  ARRAY[r.invoice_id::int8]
		INTO deltas_1, keys_1 FROM srml_rows AS r WHERE NOT EXISTS (SELECT FROM srml_rows OFFSET 1);
		IF NOT FOUND THEN
			SELECT array_agg(d::public.srml_billing__invoice_totals), array_agg(d.k1) INTO deltas_1, keys_1
			FROM (SELECT d.k1, sum(d.children), sum(d.sum_1), sum(d.count_2)
			  FROM (SELECT (public.srml_billing__invoice_item(ROW(r.amount, r.id, r.invoice_id)::public.srml_billing__line_row, sign)).*
			  FROM srml_rows AS r) AS d GROUP BY d.k1 ORDER BY d.k1) AS d;
		END IF;
	ELSE
		SELECT CASE WHEN (r.amount IS DISTINCT FROM o.amount OR r.id IS DISTINCT FROM o.id)
		  THEN ARRAY[public.srml_billing__invoice_item(ROW(r.amount, r.id, r.invoice_id)::public.srml_billing__line_row, 1),
		  public.srml_billing__invoice_item(ROW(o.amount, o.id, o.invoice_id)::public.srml_billing__line_row, -1)] END,
		  CASE WHEN (r.amount IS DISTINCT FROM o.amount OR r.id IS DISTINCT FROM o.id) THEN ARRAY[r.invoice_id::int8] END
		INTO deltas_1, keys_1 FROM srml_rows AS r, srml_old AS o WHERE NOT EXISTS (SELECT FROM srml_rows OFFSET 1)
		  AND NOT (r.invoice_id IS DISTINCT FROM o.invoice_id);
		IF NOT FOUND THEN
			SELECT array_agg(d::public.srml_billing__invoice_totals), array_agg(d.k1) INTO deltas_1, keys_1
			FROM (SELECT d.k1, sum(d.children), sum(d.sum_1), sum(d.count_2)
			  FROM (SELECT (public.srml_billing__invoice_item(ROW(r.amount, r.id, r.invoice_id)::public.srml_billing__line_row, r."#sign")).*
			  FROM (SELECT u.*, sum(u."#sign") OVER (PARTITION BY u."#place", u.amount, u.id, u.invoice_id) <> 0 AS "#changed1"
			  FROM (SELECT t.amount, t.id, t.invoice_id, row_number() OVER () AS "#place", 1 AS "#sign" FROM srml_rows AS t
			  UNION ALL SELECT t.amount, t.id, t.invoice_id, row_number() OVER (), -1 FROM srml_old AS t) AS u) AS r WHERE r."#changed1") AS d
			  GROUP BY d.k1 ORDER BY d.k1) AS d;
		END IF;
	END IF;
	IF keys_1 IS NOT NULL THEN
		held_1 := public.srml_billing__invoice_lock(keys_1, deltas_1, CASE WHEN current_setting('srml.at_3a5f29', true) <> ''
		  THEN public.srml_billing__invoice_earlier(keys_1) END);
		verdict_1 := CASE WHEN held_1.place IS NOT NULL AND NOT btrim(current_setting('srml.under_way', true), '*') <> ''
		  THEN public.srml_billing__invoice_rule_total((held_1.r), held_1.totals) END;
		IF (NOT coalesce(CASE
		  WHEN verdict_1.holds THEN true
		  WHEN (((NOT verdict_1.holds) AND (verdict_1.cause IS NULL)) AND (verdict_1.value IS DISTINCT FROM (held_1.r).total))
		  THEN public.srml_billing__invoice_update(keys_1, ARRAY[ROW((held_1.r).id, verdict_1.value)::public.srml_billing__invoice_row], held_1.place,
		  false) END,
		  public.srml_billing__invoice_correct(keys_1, true, true))) THEN
			violations := violations || public.srml_billing__invoice_judge(keys_1, true);
		END IF;
	END IF;
	IF violations IS NOT NULL OR current_setting('srml.queued', true) <> '' THEN
		PERFORM public.srml_billing_finish(violations);
	END IF;
	RETURN NULL;
END
$$;

-- Keeps the rules that read public.line.
CREATE FUNCTION public.srml_billing__line_truncate() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
  SET search_path = pg_catalog, pg_temp SET row_security = off SET jit = off SET gin_fuzzy_search_limit = 0 AS $$
#variable_conflict use_variable
DECLARE
	unchanged pg_catalog.int4 := public.srml_billing__invoice_guard(TG_RELID);
	ended text := public.srml_billing_end('26229ba832', TG_OP);
	keys_1 int8[];
	violations pg_catalog.jsonb[];
BEGIN
	LOCK TABLE public.srml_billing__invoice_locks;
	PERFORM public.srml_billing_require_fresh('public.srml_billing__invoice_locks');
	TRUNCATE public.srml_billing__invoice_locks;
	PERFORM public.srml_billing_require_fresh('public.invoice');
	SELECT array_agg(DISTINCT r.id::int8) INTO keys_1 FROM public.invoice AS r;
	IF keys_1 IS NOT NULL THEN
		IF NOT public.srml_billing__invoice_correct(keys_1, false, true) THEN
			violations := violations || public.srml_billing__invoice_judge(keys_1, true);
		END IF;
	END IF;
	IF violations IS NOT NULL OR current_setting('srml.queued', true) <> '' THEN
		PERFORM public.srml_billing_finish(violations);
	END IF;
	RETURN NULL;
END
$$;

-- Applies the rules for which rows of public.invoice have waited.
CREATE FUNCTION public.srml_billing__invoice_dequeue() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
  SET search_path = pg_catalog, pg_temp SET row_security = off SET jit = off SET gin_fuzzy_search_limit = 0 SET enable_seqscan = off AS $$
#variable_conflict use_variable
DECLARE
	outer_round text := current_setting('srml.round', true);
	done bool;
	last bool := NEW.stage = 'verdict';
	under_way text;
	violations pg_catalog.jsonb[];
BEGIN
	DELETE FROM public.srml_billing__invoice_queue AS q WHERE q.ctid = NEW.ctid;
	IF FOUND THEN
		PERFORM set_config('srml.round', NEW.round::text, true);
		IF NEW.stage = 'verdict' AND current_setting('srml.deferred', true) ~ '^[1-9]' AND NEW.round < 200
		  AND strpos(concat(current_setting('srml.under_way', true)), '*') = 0 THEN
			done := public.srml_billing__invoice_enqueue('verdict', NEW.keys);
		ELSE
			IF NOT last AND NEW.round > 100 THEN
				PERFORM public.srml_billing__invoice_give_up();
			END IF;
			under_way := pg_catalog.set_config('srml.under_way', pg_catalog.concat(CASE
			  WHEN NOT last THEN '*' END, pg_catalog.current_setting('srml.under_way', true)), true);
			IF last OR NOT public.srml_billing__invoice_correct(NEW.keys, false, false) THEN
				violations := violations || public.srml_billing__invoice_judge(NEW.keys, NOT last);
			END IF;
			under_way := pg_catalog.set_config('srml.under_way', pg_catalog.substr(under_way, CASE WHEN NOT last THEN 2 ELSE 1 END), true);
			IF violations IS NOT NULL THEN
				PERFORM public.srml_billing_refuse(violations);
			END IF;
		END IF;
		PERFORM set_config('srml.round', outer_round, true);
	END IF;
	RETURN NULL;
END
$$;

-- The stored rows that break the rules.
CREATE FUNCTION public.srml_billing_violations() RETURNS TABLE (ruleset text, rule text, relation text, key jsonb, target text,
  found text, expected text, message text) LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET row_security = off SET jit = off AS $$
#variable_conflict use_variable
BEGIN
	RETURN QUERY SELECT v ->> 'ruleset', v ->> 'rule', concat(v ->> 'schema', '.', v ->> 'table'),
	  nullif(v -> 'key', 'null'), v ->> 'target', v ->> 'found', v ->> 'expected',
	  concat(v ->> 'message', ' (cannot be computed: ' || (v ->> 'cause') || ')')
	FROM (SELECT array_agg(b.new)
	FROM (SELECT ROW(r.id, r.total)::public.srml_billing__invoice_row AS new, row_number() OVER () / 1000 AS n
	FROM public.invoice AS r
	LEFT JOIN LATERAL public.srml_billing__invoice_sum(r.id::int8) AS j1 ON true
	LEFT JOIN LATERAL (SELECT (public.srml_billing__invoice_rule_total(ROW(r.id, r.total)::public.srml_billing__invoice_row, j1)).*) AS j2 ON true
	  WHERE NOT j2.holds) AS b GROUP BY b.n ORDER BY b.n) AS s(news), unnest(public.srml_billing__invoice_report(s.news)) AS v;
END
$$;

-- Raises if a table lacks something that the script relies on.
CREATE FUNCTION public.srml_billing_require_schema(label text, view text, rules text, needs text[]) RETURNS regclass LANGUAGE plpgsql
  SET plan_cache_mode = force_generic_plan AS $$
DECLARE
  t regclass := to_regclass(label); anchor regclass := to_regclass(view); lost text; stale bool;
BEGIN
  IF has_table_privilege(t, 'SELECT') THEN EXECUTE format('LOCK ONLY %s IN ACCESS SHARE MODE', t); END IF;
  WITH facts(fact, replacer) AS (SELECT unnest(ARRAY['this name', 'persistence ' || relpersistence::text,
      (SELECT 'its owner' FROM pg_class v WHERE (v.oid, v.relowner) = (anchor, c.relowner)),
      CASE WHEN NOT EXISTS (SELECT FROM pg_inherits WHERE t IN (inhrelid, CASE relkind WHEN 'r' THEN inhparent END))
      THEN 'no inheritance' END]), xmax FROM pg_class c WHERE oid = t
    UNION ALL SELECT 'column ' || attname || unnest(ARRAY['', CASE WHEN attnotnull AND NOT EXISTS (SELECT FROM pg_constraint
      WHERE (conrelid, conkey[1], contype, convalidated) = (a.attrelid, a.attnum, 'n', false))
      THEN ' NOT NULL' END]), a.xmax
    FROM pg_rewrite w JOIN pg_depend ON (classid, objid) = (w.tableoid, w.oid)
    JOIN pg_attribute a ON (attrelid, attnum) = (refobjid, refobjsubid) WHERE ev_class = anchor AND attrelid = t
      AND strpos(translate(pg_get_viewdef(anchor), chr(10), ','), format(' AS %I,', attname)) = 0
    UNION ALL SELECT 'key ' || (SELECT string_agg(attname, ', ' ORDER BY attname) FROM pg_attribute
      WHERE attrelid = t AND attnum = ANY (indkey[:indnkeyatts - 1])), xmax FROM pg_index
    WHERE indrelid = t AND indisunique AND indimmediate AND indisvalid AND coalesce(indpred, indexprs) IS NULL
    UNION ALL SELECT unnest(ARRAY['', CASE WHEN convalidated AND NOT condeferrable THEN 'valid, immediate ' END])
      || 'foreign key ' || (SELECT string_agg(c.attname || ' to ' || p.attname, ', ' ORDER BY p.attname)
      FROM unnest(conkey, confkey) u(own, other), pg_attribute c, pg_attribute p
      WHERE (c.attrelid, c.attnum, p.attrelid, p.attnum) = (t, own, confrelid, other))
      || ' of ' || replace(confrelid::regclass::text, '"', ''), xmax
    FROM pg_constraint k WHERE conrelid = t AND NOT to_jsonb(k) @> '{"conenforced": false}')
  SELECT (SELECT need FROM unnest(needs) need WHERE need NOT IN (SELECT concat(fact) FROM facts) LIMIT 1),
    anchor NOT IN (SELECT oid FROM pg_class WHERE oid = anchor) OR EXISTS (SELECT FROM facts, pg_snapshot_xmax(pg_current_snapshot()) x
      WHERE CASE WHEN age(replacer) < 1e9
      THEN pg_xact_status((x::text::int8 + age(x::xid) - age(replacer))::text::xid8) = 'committed' END)
  INTO lost, stale;
  IF stale AND current_setting('transaction_isolation') !~ 'committed' THEN
    RAISE serialization_failure USING MESSAGE = format('could not serialize access: %s or its rules changed', t);
  ELSIF lost IS NOT NULL THEN
    RAISE object_not_in_prerequisite_state USING HINT = 'Undo the change, or apply a new script from srml-pg compile.',
      MESSAGE = format('%s cannot be enforced: the script needs %s to have %s', rules, replace(label, '"', ''), lost);
  END IF;
  RETURN t;
END
$$;

-- The table, if it is as the script needs it. Called once for each plan.
CREATE FUNCTION public.srml_billing_unchanged(label text) RETURNS regclass LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN RETURN CASE label
  WHEN 'public.invoice' THEN public.srml_billing_require_schema(label, 'public.srml_billing__invoice_is_read_by_total', 'rule "total" of billing',
  ARRAY['this name', 'no inheritance', 'persistence p', 'column id NOT NULL', 'column total NOT NULL', 'its owner', 'key id'])
  WHEN 'public.line' THEN public.srml_billing_require_schema(label, 'public.srml_billing__line_is_read_by_total', 'rule "total" of billing',
  ARRAY['this name', 'no inheritance', 'persistence p', 'column amount NOT NULL', 'column id NOT NULL', 'column invoice_id NOT NULL', 'its owner',
  'key id', 'valid, immediate foreign key invoice_id to id of public.invoice'])
  ELSE public.srml_billing_require_schema(label, NULL, 'the rules of billing', ARRAY['the name that it had']) END; END
$$;

-- Lists the objects, for the next script.
CREATE FUNCTION public.srml_billing_manifest() RETURNS void LANGUAGE sql AS $$
/* _invoice_totals _invoice_row _invoice_held _invoice_verdict _line_row _invoice_locks _invoice_queue _invoice_is_read_by_total
  _line_is_read_by_total has_row_security require_current require_fresh end is_unfinished queueing finish writer may_read shown refuse _invoice_guard
  _invoice_plus _invoice_rule_total _invoice_item _invoice_sum _invoice_forget _invoice_lock _invoice_recount _invoice_totals_of _invoice_before
  _invoice_begin _invoice_claim _invoice_passes _invoice_enqueue _invoice_give_up _invoice_update _invoice_correct _invoice_report _invoice_judge
  _invoice_after _invoice_truncate _invoice_earlier _line_after _line_truncate _invoice_dequeue violations require_schema unchanged manifest
  (27121d61) */
$$;

-- Gives it all to the tables' owner, and closes tables and privileged functions.
DO $$
DECLARE
  homes oid[] := ARRAY[to_regnamespace('"public"')]::oid[]; step text;
BEGIN
  FOR step IN SELECT unnest(ARRAY[format('ALTER %s OWNER TO %s', what, owner), format('COMMENT ON %s IS %L', what, 'srml-pg rule set "billing": '),
  CASE WHEN closed
    THEN format('REVOKE ALL ON %s FROM PUBLIC%s', replace(what, 'view ', ''), (SELECT string_agg(', ' || grantee::regrole, '')
      FROM aclexplode(acl) WHERE grantee NOT IN (0, owner)))
    WHEN type = 'function' THEN format('GRANT EXECUTE ON %s TO PUBLIC', what) ELSE '' END])
  FROM (SELECT c.*, replace(o.type, 'composite ', '') AS type, o.identity FROM (
    SELECT tableoid, oid, proname, pronamespace, 0, proacl, prosecdef FROM pg_proc UNION ALL
    SELECT tableoid, oid, relname, relnamespace, reltype, relacl, relkind <> 'c' FROM pg_class
  ) c(catalog, id, name, home, row, acl, closed), pg_identify_object(catalog, id, 0) o
  WHERE home = ANY (homes) AND starts_with(c.name, 'srml_billing_') AND (
    (home, substr(c.name, 14)) IN (SELECT pronamespace,
  regexp_split_to_table(prosrc, '[[:space:]]') FROM pg_proc WHERE proname = 'srml_billing_manifest') IS TRUE)) ours, concat(type, ' ', identity) what,
  (SELECT relowner::regrole FROM pg_class WHERE oid = 'public.invoice'::regclass) t(owner) LOOP EXECUTE step; END LOOP;
END
$$;

CREATE TRIGGER "~srml_before_update_ce8ce104" BEFORE UPDATE ON public.invoice
FOR EACH ROW WHEN (pg_catalog.pg_trigger_depth() = 0) EXECUTE FUNCTION public.srml_billing__invoice_before();

CREATE TRIGGER "~srml_before_ce8ce104" BEFORE INSERT ON public.invoice
FOR EACH ROW EXECUTE FUNCTION public.srml_billing__invoice_before();

CREATE TRIGGER "~srml_begin_29bf5029" BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE ON public.invoice
FOR EACH STATEMENT EXECUTE FUNCTION public.srml_billing__invoice_begin('2622872439');

CREATE TRIGGER "~srml_insert_a663ef4b" AFTER INSERT ON public.invoice
REFERENCING NEW TABLE AS srml_rows FOR EACH STATEMENT EXECUTE FUNCTION public.srml_billing__invoice_after();

CREATE TRIGGER "~srml_update_a663ef4b" AFTER UPDATE ON public.invoice
REFERENCING OLD TABLE AS srml_old NEW TABLE AS srml_rows FOR EACH STATEMENT EXECUTE FUNCTION public.srml_billing__invoice_after();

CREATE TRIGGER "~srml_delete_a663ef4b" AFTER DELETE ON public.invoice
REFERENCING OLD TABLE AS srml_rows FOR EACH STATEMENT EXECUTE FUNCTION public.srml_billing__invoice_after();

CREATE TRIGGER "~srml_truncate_c4244d18" AFTER TRUNCATE ON public.invoice
FOR EACH STATEMENT EXECUTE FUNCTION public.srml_billing__invoice_truncate();

CREATE TRIGGER "~srml_begin_8bc2b5b9" BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE ON public.line
FOR EACH STATEMENT EXECUTE FUNCTION public.srml_billing__invoice_begin('26229ba832');

CREATE TRIGGER "~srml_insert_05f121e4" AFTER INSERT ON public.line
REFERENCING NEW TABLE AS srml_rows FOR EACH STATEMENT EXECUTE FUNCTION public.srml_billing__line_after();

CREATE TRIGGER "~srml_update_05f121e4" AFTER UPDATE ON public.line
REFERENCING OLD TABLE AS srml_old NEW TABLE AS srml_rows FOR EACH STATEMENT EXECUTE FUNCTION public.srml_billing__line_after();

CREATE TRIGGER "~srml_delete_05f121e4" AFTER DELETE ON public.line
REFERENCING OLD TABLE AS srml_rows FOR EACH STATEMENT EXECUTE FUNCTION public.srml_billing__line_after();

CREATE TRIGGER "~srml_truncate_6e3d72ff" AFTER TRUNCATE ON public.line
FOR EACH STATEMENT EXECUTE FUNCTION public.srml_billing__line_truncate();

CREATE CONSTRAINT TRIGGER "~srml_correction_1f488183" AFTER INSERT ON public.srml_billing__invoice_queue
DEFERRABLE INITIALLY DEFERRED FOR EACH ROW WHEN (NEW.stage = 'correction') EXECUTE FUNCTION public.srml_billing__invoice_dequeue();

CREATE CONSTRAINT TRIGGER "~srml_verdict_1f488183" AFTER INSERT ON public.srml_billing__invoice_queue
DEFERRABLE INITIALLY DEFERRED FOR EACH ROW WHEN (NEW.stage = 'verdict') EXECUTE FUNCTION public.srml_billing__invoice_dequeue();

CREATE TRIGGER "~srml_no_parent_ce8ce104" AFTER DELETE ON public.invoice
REFERENCING OLD TABLE AS srml_old FOR EACH ROW WHEN (false) EXECUTE FUNCTION public.srml_billing__invoice_before();

CREATE TRIGGER "~srml_no_parent_8bc2b5b9" AFTER DELETE ON public.line
REFERENCING OLD TABLE AS srml_old FOR EACH ROW WHEN (false) EXECUTE FUNCTION public.srml_billing__invoice_begin('26229ba832');

-- Has Citus refuse to put these tables in shards while they have these rules.
ALTER TRIGGER "~srml_no_parent_ce8ce104" ON public.invoice DEPENDS ON EXTENSION plpgsql;
ALTER TRIGGER "~srml_no_parent_8bc2b5b9" ON public.line DEPENDS ON EXTENSION plpgsql;

DO $$BEGIN PERFORM set_config('check_function_bodies', current_setting('srml.checks'), true),
  set_config('search_path', current_setting('srml.path'), true); END$$;

COMMIT;
