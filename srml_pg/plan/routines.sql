-- Functions as JSON: those named $2, those behind the operators named $2, or the one whose oid is
-- $2, as $1 says. $3 is the role that would call them. Run with search_path = pg_catalog.
WITH found(function, operator, namespace) AS (
    SELECT oid, NULL::oid, pronamespace FROM pg_proc
    WHERE $1::text = 'call' AND proname = $2::text::name
    UNION ALL
    SELECT oprcode, oid, oprnamespace FROM pg_operator
    WHERE $1::text = 'operator' AND oprname = $2::text::name AND oprkind IN ('b', 'l')
    UNION ALL
    SELECT oid, NULL, pronamespace FROM pg_proc
    WHERE oid = CASE WHEN $1::text = 'cast' THEN $2::text::oid END
)
SELECT json_build_object(
    'schema', n.nspname, 'name', coalesce(o.oprname, p.proname),
    'function', p.oid::regprocedure::text, 'operator', o.oid::regoperator::text,
    'parameters', CASE WHEN o.oid IS NULL THEN p.proargtypes::oid[]::int8[]
                       ELSE array_remove(ARRAY[o.oprleft, o.oprright]::int8[], 0) END,
    'names', ARRAY(SELECT name FROM unnest(p.proargnames, p.proargmodes) AS a(name, mode)
                   WHERE coalesce(mode, 'i') IN ('i', 'b', 'v')),
    'defaults', p.pronargdefaults, 'variadic', CASE WHEN o.oid IS NULL THEN p.provariadic::int8 END,
    'result', p.prorettype::int8, 'returns_set', p.proretset, 'aggregate', p.prokind = 'a',
    -- An aggregate is always marked IMMUTABLE, whatever it is made of.
    'volatility', (SELECT max(provolatile::text) FROM pg_proc
                   WHERE oid IN (p.oid, g.aggtransfn, g.aggfinalfn)),
    'trusted', p.pronamespace = 'pg_catalog'::regnamespace
               OR p.prokind = 'f' AND l.lanname IN ('c', 'internal'),
    'digest', CASE WHEN p.pronamespace <> 'pg_catalog'::regnamespace AND p.prokind = 'f'
                   THEN encode(sha256(convert_to(pg_get_functiondef(p.oid), 'UTF8')), 'hex') END,
    'permitted', has_function_privilege($3::text::name, p.oid, 'EXECUTE')
                 AND has_schema_privilege($3::text::name, n.oid, 'USAGE'))::text
FROM found f JOIN pg_proc p ON p.oid = f.function JOIN pg_namespace n ON n.oid = f.namespace
JOIN pg_language l ON l.oid = p.prolang
LEFT JOIN pg_operator o ON o.oid = f.operator LEFT JOIN pg_aggregate g ON g.aggfnoid = p.oid
WHERE (p.prokind = 'f' OR g.aggkind = 'n') AND NOT starts_with(n.nspname, 'pg_temp')
