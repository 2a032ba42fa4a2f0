"""Each rule as the row triggers that one would write by hand to be safe at READ COMMITTED.

A rule reads along a path of hops from its own row. Its triggers lock only this:

- A change follows the path back. It locks a parent on the way, and the rule's own row if that is
  to be corrected or if several changes can meet there. Then it computes or checks afresh.
- A row that joins a path locks what it looks up from there, FOR SHARE, since a writer of that
  could not see it. So does any write to a rule's own row, where changes do not lock that row.
- A link by value has no row to lock, so an advisory lock on the value stands in.

A writer can pause after each lock. A row that comes before its parent, under a deferrable key,
finds nothing to lock: that race is not covered.
"""

import itertools
import re
import zlib

_ALONE, _SHARED = "NO KEY UPDATE", "SHARE"


def create(script):
    """The statements that put the triggers on the script's tables."""
    invariants = [rule for rule in script.rules if not rule.stamp]
    invariants.sort(key=lambda rule: (not rule.target, int(rule.id[1:])))
    for table in script.columns:
        for deferred in (False, True):
            rules = [rule for rule in invariants if rule.deferred == deferred]
            if body := _body(table, rules, invariants):
                name = f"peer_{table}_{deferred}"
                # By name it fires after the pauses, as a statement trigger of the product does.
                yield f"""{_function(name, body + " RETURN NULL;")};
                    CREATE CONSTRAINT TRIGGER "~~~{name}" AFTER INSERT OR UPDATE OR DELETE
                    ON {table} {"INITIALLY DEFERRED" * deferred}
                    FOR EACH ROW EXECUTE FUNCTION {name}()"""
    for rule in (rule for rule in script.rules if rule.stamp):
        lock = "".join(_lock(hop.table, f"id = NEW.{hop.near}", _ALONE) for hop in rule.path)
        body = f"{lock} SELECT {rule.sql} INTO NEW.{rule.target} FROM (SELECT NEW.*) r; RETURN NEW;"
        yield f"""{_function(f"peer_{rule.id}", body)};
            CREATE TRIGGER "~{rule.id}" BEFORE INSERT ON {rule.table}
            FOR EACH ROW EXECUTE FUNCTION peer_{rule.id}()"""


def _function(name, body):
    return f"""CREATE FUNCTION {name}() RETURNS trigger LANGUAGE plpgsql
               AS $$DECLARE keys int[]; level int[]; BEGIN {body} END$$"""


def _places(table, rules):
    """Each rule that reads the table, with the number of hops that lead there."""
    for rule in rules:
        for depth, name in enumerate(_tables(rule)):
            if name == table:
                yield rule, depth


def _tables(rule):
    return [rule.table, *(hop.table for hop in rule.path)]


def _body(table, rules, all_rules):
    places = list(_places(table, rules))
    parts = [_look_ahead(rule, depth, all_rules) for rule, depth in places]
    for rule, depth in places:
        if depth == 0:
            parts.append(_when(_changed(_read(rule, 0)), _settle(rule, "r.id = NEW.id")))
        elif not rule.on_joining:
            parts.append(_when(_wakes(rule, depth), _go_back(rule, depth)))
    return "\n".join(filter(None, parts))


def _read(rule, depth):
    """The columns that the rule reads at that depth."""
    alias = rule.path[depth - 1].alias if depth else "r"
    columns = {*re.findall(rf"\b{alias}\.(\w+)", rule.sql), *_links(rule, depth)}
    return columns | {rule.target} if rule.target and not depth else columns


def _links(rule, depth):
    """The columns that give a row its place on the path."""
    columns = {hop.near for hop in rule.path[depth : depth + 1] if not hop.near.isdigit()}
    if not depth:
        return columns | {"id"}
    hop = rule.path[depth - 1]
    return columns | ({hop.near, hop.far} if hop.repeats else {hop.far})


def _changed(columns):
    old, new = (", ".join(f"{row}.{c}" for c in sorted(columns)) for row in ("OLD", "NEW"))
    return f"(TG_OP <> 'UPDATE' OR ({old}) IS DISTINCT FROM ({new}))"


def _wakes(rule, depth):
    return _changed(_read(rule, depth))


def _when(condition, body):
    return body and f"IF {condition} THEN {body} END IF;"


def _of(row, near):
    return near if near.isdigit() else f"{row}.{near}"


def _lock(table, condition, strength):
    return (
        f"PERFORM FROM {table} WHERE {condition} ORDER BY id FOR {strength}; PERFORM soak.pause();"
    )


def _lock_values(hop, strength):
    function = "pg_advisory_xact_lock" + "_shared" * (strength == _SHARED)
    link = zlib.crc32(f"{hop.table}.{hop.far}".encode()) >> 1
    return f"PERFORM {function}({link}, k) FROM unnest(keys) k ORDER BY k; PERFORM soak.pause();"


def _climb(table, up, strength):
    """Locks the rows `keys` and their ancestors, level by level, and adds those to `keys`."""
    return f"""level := keys;
        WHILE level <> '{{}}' LOOP
            {_lock(table, "id = ANY(level)", strength)}
            level := ARRAY(SELECT {up} FROM {table} WHERE id = ANY(level) AND {up} IS NOT NULL
                           EXCEPT SELECT unnest(keys));
            keys := keys || level;
        END LOOP;"""


def _locks_own_row(rule):
    """Whether a relative's writer locks the rule's own row."""
    first = rule.path[0]
    return not rule.on_joining and bool(rule.target or first.way == "down" or first.repeats)


def _look_ahead(rule, depth, all_rules):
    """The locks on what the written row looks up."""
    hops, table = rule.path[depth:], _tables(rule)[depth]
    if not hops or hops[0].way == "down":
        return ""
    first = hops[0]

    def locks(strength):
        if first.way == "value":
            return _lock_values(first, strength)
        if first.repeats:
            return _climb(first.table, first.near, strength)
        return _lock(first.table, "id = ANY(keys)", strength)

    # Two writers who each share a lock and then need it alone would deadlock.
    alone = [
        _wakes(other, at)
        for other, at in _places(table, all_rules)
        if at and _is_same_lock(first, table, other, at)
    ]
    body = f"""keys := ARRAY[{_of("NEW", first.near)}];
        IF {" OR ".join(alone) or "false"} THEN
            keys := keys || {_of("OLD", first.near)}; {locks(_ALONE)}
            keys := ARRAY[{_of("NEW", first.near)}];
        ELSE {locks(_SHARED)} END IF;"""
    for before, hop in itertools.pairwise(hops):
        if hop.way == "up":
            body += f"keys := ARRAY(SELECT {hop.near} FROM {before.table} WHERE id = ANY(keys));"
            body += _lock(hop.table, "id = ANY(keys)", _SHARED)
    columns = _links(rule, depth) if depth or _locks_own_row(rule) else _read(rule, 0)
    return _when(f"TG_OP <> 'DELETE' AND {_changed(columns)}", body)


def _is_same_lock(ahead, table, rule, depth):
    """Whether going back from that depth starts by taking alone the lock of the hop `ahead`."""
    hop = rule.path[depth - 1]
    if ahead.way == "value":
        return hop.way == "value" and (ahead.table, ahead.near) == (table, hop.far)
    return hop.way == "down" and hop.far == ahead.near and _meet_at_parent(rule, depth)


def _meet_at_parent(rule, depth):
    """Whether children's writers take turns at their parent, or only keep it from moving."""
    return depth == 1 or rule.path[depth - 2].way == "up"


def _go_back(rule, depth):
    far = rule.path[depth - 1].far
    parts = [f"keys := array_remove(ARRAY[OLD.{far}, NEW.{far}], NULL);"]
    for at in range(depth, 0, -1):
        hop, table = rule.path[at - 1], _tables(rule)[at - 1]
        found = f"{hop.near} = ANY(keys)"
        if hop.way == "value":
            parts.append(_lock_values(hop, _ALONE))
        elif hop.repeats and hop.way == "down":
            parts.append(_climb(table, hop.far, _ALONE))
        elif hop.repeats:
            parts.append(f"""keys := ARRAY(WITH RECURSIVE w(id) AS (SELECT unnest(keys) UNION
                SELECT t.id FROM w JOIN {table} t ON t.{hop.near} = w.id) SELECT id FROM w);""")
        elif hop.way == "down" and at > 1:
            parts.append(_lock(table, found, _ALONE if _meet_at_parent(rule, at) else _SHARED))
        if at > 1:
            onward = rule.path[at - 2].far
            parts.append(f"keys := ARRAY(SELECT {onward} FROM {table} WHERE {found});")
    if _locks_own_row(rule):
        parts.append(_lock(rule.table, found, _ALONE))
    return "\n".join([*parts, _settle(rule, found)])


def _settle(rule, rows):
    if rule.target:
        return f"""UPDATE {rule.table} r SET {rule.target} = {rule.sql} WHERE {rows}
                   AND r.{rule.target} IS DISTINCT FROM ({rule.sql})::numeric(30, 2);"""
    return f"""IF EXISTS (SELECT FROM {rule.table} r WHERE {rows} AND ({rule.sql}) IS NOT TRUE) THEN
               RAISE check_violation USING MESSAGE = 'Validation Error: {rule.id}'; END IF;"""
