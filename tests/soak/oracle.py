"""What the rules mean, in plain SQL that owes nothing to the product."""

from tests.soak.schemas import CROWD
from tests.soak.script import IMMEDIATE
from tests.soak.sessions import Failure


def _wrong(rule):
    """A condition on the row `r`, or None if no stored row can show the rule to be broken."""
    if rule.stamp:
        return rule.leaves and f"({rule.leaves}) IS NOT TRUE"
    if rule.target:
        return f"r.{rule.target} IS DISTINCT FROM ({rule.sql})::numeric(30, 2)"
    return f"({rule.sql}) IS NOT TRUE"


def inspection(script):
    """A query for the rows that break a rule, and for each table's ids and foreign keys."""
    broken = [
        f"(SELECT '{rule.id} on {rule.table} ' || string_agg(r::text, ' ')"
        f" FROM {rule.table} r WHERE {_wrong(rule)})"
        for rule in script.rules
        if _wrong(rule)
    ]
    keys = [
        f"(SELECT json_object_agg(id, json_build_array({', '.join(_links(names))}) ORDER BY id)"
        f" FROM {table} WHERE id < {CROWD[3]})"
        for table, names in script.columns.items()
    ]
    listed = ", ".join([*broken, "NULL"])
    return f"SELECT concat_ws('; ', {listed}), json_build_array({', '.join(keys)})"


def _links(columns):
    return [name for name in columns if name.endswith("_id")]


def contents(script):
    """A query for each table's rows, as JSON."""
    listed = (
        f"(SELECT coalesce(json_agg(r ORDER BY id), '[]') FROM {t} r)" for t in script.columns
    )
    return f"SELECT {', '.join(listed)}"


def corrections(script):
    """PL/pgSQL that corrects every row. A rule reads no target with a higher number."""
    rules = [rule for rule in script.rules if rule.target and not rule.stamp]
    return "\n".join(
        f"""FOR pass IN 1..100 LOOP
                UPDATE {rule.table} r SET {rule.target} = {rule.sql} WHERE {_wrong(rule)};
                EXIT WHEN NOT FOUND;
            END LOOP;"""
        for rule in sorted(rules, key=lambda rule: int(rule.id[1:]))
    )


class Twin:
    """The same tables without rules, on which a transaction is tried and settled by brute force."""

    def __init__(self, session, copier, script):
        self.session, self._copier, self._contents = session, copier, contents(script)
        # Rows are copied with no triggers. Switching that in one session would discard its plans.
        copier.run("SET session_replication_role = replica")
        session.run("CREATE SCHEMA twin; SET search_path = twin; SET soak.nested = off")
        session.run(";".join(script.ddl))
        refusals = "\n".join(
            f"""IF (at_commit OR {not rule.deferred})
                    AND EXISTS (SELECT FROM {rule.table} r WHERE {_wrong(rule)}) THEN
                RAISE check_violation USING MESSAGE = 'Validation Error: {rule.id}'; END IF;"""
            for rule in script.rules
            if not rule.target
        )
        copies = "\n".join(self._copy(table, names) for table, names in script.columns.items())
        session.run(f"""
            CREATE FUNCTION settle(at_commit bool) RETURNS void LANGUAGE plpgsql
                AS $$BEGIN {corrections(script)} {refusals} END$$;
            CREATE FUNCTION copy_rows() RETURNS void LANGUAGE plpgsql AS $$BEGIN {copies} END$$""")
        for rule in script.rules:
            if rule.stamp:
                session.run(f"""
                    CREATE FUNCTION stamp_{rule.id}() RETURNS trigger LANGUAGE plpgsql AS $$
                        DECLARE r record := NEW;
                        BEGIN NEW.{rule.target} := {rule.sql}; RETURN NEW; END$$;
                    CREATE TRIGGER "~{rule.id}" BEFORE INSERT ON {rule.table}
                        FOR EACH ROW EXECUTE FUNCTION stamp_{rule.id}()""")

    @staticmethod
    def _copy(table, names):
        ours, theirs = (", ".join(f"{alias}.{name}" for name in names) for alias in "tp")
        return f"""
            DELETE FROM twin.{table} t WHERE NOT EXISTS (SELECT FROM public.{table} p
                WHERE p.id = t.id AND ({ours}) IS NOT DISTINCT FROM ({theirs}));
            INSERT INTO twin.{table} ({", ".join(names)}) SELECT {theirs} FROM public.{table} p
                WHERE NOT EXISTS (SELECT FROM twin.{table} t WHERE t.id = p.id);"""

    def foretell(self, steps):
        """A Failure or the rows that the transaction leaves; and whether a user's trigger wrote.

        The statements of such a trigger are judged one by one, which the twin does not imitate.
        """
        run, at_commit, nested = self.session.run, False, False
        settle = "SELECT current_setting('soak.nested'), settle({})"
        self._copier.run("SELECT twin.copy_rows()")
        try:
            run("BEGIN")
            for step in steps:
                at_commit |= step.sql == IMMEDIATE
                if not step.frames:
                    sql = f"SAVEPOINT s; {step.sql}" if step.undone else step.sql
                    nested |= run(f"{sql}; {settle.format(at_commit)}", step.data)[0] == "on"
                if step.undone:
                    run("ROLLBACK TO s")
            if steps[-1].sql == "ROLLBACK":
                run("ROLLBACK; BEGIN")
            rows = run(f"{IMMEDIATE}; SELECT settle(true); {self._contents}")
            run("ROLLBACK")
        except Failure as failure:
            return failure, nested
        return rows, nested
