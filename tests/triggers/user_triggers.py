"""Triggers such as a user would add beside the rules."""


def trigger(site, name, timing, table, body, level="ROW"):
    site.run(f"""CREATE FUNCTION "f{name}"() RETURNS trigger LANGUAGE plpgsql
                     AS $$BEGIN {body}; END$$;
                 CREATE TRIGGER "{name}" {timing} ON {table} FOR EACH {level}
                     EXECUTE FUNCTION "f{name}"()""")
