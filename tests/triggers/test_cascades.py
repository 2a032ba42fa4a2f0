"""A rule with `on` is not misled by a foreign key whose cascade is still to run."""

import psycopg
import pytest

from tests.forms import rule, rule_file
from tests.operations.clusters import problems
from tests.triggers.interleaving import Writer
from tests.triggers.pauses import impatient_connection
from tests.triggers.test_second_verdicts import correct, refused_by
from tests.triggers.user_triggers import trigger


@pytest.fixture
def orders(site):
    site.run("""
        CREATE TABLE sale (no text PRIMARY KEY, sent bool NOT NULL DEFAULT false, fixed int);
        CREATE TABLE box (no text REFERENCES sale ON UPDATE CASCADE ON DELETE CASCADE, place int,
                          PRIMARY KEY (no, place));
        CREATE TABLE part (no text, place int, weight int,
            FOREIGN KEY (no, place) REFERENCES box ON UPDATE CASCADE ON DELETE CASCADE);
        INSERT INTO sale VALUES ('draft'); INSERT INTO box VALUES ('draft', 1);
        INSERT INTO part VALUES ('draft', 1, 31)""")
    return site


SEND = "UPDATE sale SET sent = true, no = 'A1'"


def test_an_assertion_sees_the_grandchildren_of_a_new_key(orders):
    light = "OLD.sent or not(sent) or sum(box/part/weight) <= 30"
    orders.load(rule("sale", "light", check=light, on="update"))
    assert refused_by(orders, SEND) == "light"
    assert refused_by(orders, f"UPDATE part SET weight = 30; {SEND}") is None


def test_an_assertion_on_delete_sees_the_end_of_its_cascade(site):
    site.run("""
        CREATE TABLE purse (id int PRIMARY KEY);
        CREATE TABLE gift (id int PRIMARY KEY, purse_id int REFERENCES purse);
        CREATE TABLE note (id int PRIMARY KEY, gift_id int REFERENCES gift ON DELETE CASCADE);
        CREATE TABLE coin (purse_id int REFERENCES purse, worth int,
                           note_id int REFERENCES note ON DELETE CASCADE);
        INSERT INTO purse VALUES (1); INSERT INTO gift VALUES (1, 1), (2, 1);
        INSERT INTO note VALUES (1, 1), (2, 2);
        INSERT INTO coin VALUES (1, 50, 1), (1, 10, 2), (1, -40, NULL)""")
    covered = rule("gift", "covered", check="sum(../coin/worth) >= 0", on="delete")
    site.load(covered, rule("note", "given", check="exists(parent::gift)"))
    assert refused_by(site, "DELETE FROM gift WHERE id = 1") == "covered"
    assert refused_by(site, "DELETE FROM gift WHERE id = 2") is None


def test_a_write_inside_the_parents_update_is_judged_before_that_ends(orders):
    orders.run("""
        CREATE FUNCTION pack() RETURNS trigger LANGUAGE plpgsql
            AS 'BEGIN INSERT INTO box VALUES (NEW.no, 2); RETURN NEW; END';
        CREATE TRIGGER pack BEFORE UPDATE ON sale FOR EACH ROW EXECUTE FUNCTION pack()""")
    orders.load(rule("box", "open", check="not(../sent) and count(../box/part) < 9", on="insert"))
    assert refused_by(orders, "UPDATE sale SET sent = true") is None


def test_a_stamp_does_not_miss_the_children_of_a_new_key(orders):
    value = "if (sent and not(OLD.sent)) then count(box) else OLD.fixed"
    orders.load(correct("sale", "fixed", value, on="update"))
    with pytest.raises(psycopg.errors.FeatureNotSupported, match="whose key is being changed"):
        orders.run(SEND)
    orders.run("UPDATE sale SET no = 'A1'")
    assert orders.value(f"{SEND} RETURNING fixed") == 1


def test_children_may_be_deleted_one_by_one_after_their_parent(site):
    site.run("""
        CREATE TABLE sale (id int PRIMARY KEY, sent bool NOT NULL);
        CREATE TABLE box (id int PRIMARY KEY, sale_id int REFERENCES sale INITIALLY DEFERRED);
        INSERT INTO sale VALUES (1, false); INSERT INTO box VALUES (1, 1), (2, 1)""")
    site.load(rule("box", "open", check="not(../sent)", on="insert update delete"))
    with pytest.raises(psycopg.errors.ForeignKeyViolation, match="before its parent"):
        site.run("INSERT INTO box VALUES (3, 2); INSERT INTO sale VALUES (2, true)")
    site.run("DELETE FROM sale; DELETE FROM box WHERE id = 1; DELETE FROM box WHERE id = 2")
    assert site.value("SELECT count(*) FROM box") == 0


@pytest.mark.parametrize("site", ["extension"], indirect=True)
@pytest.mark.parametrize("write", ["DELETE FROM sale", "TRUNCATE sale CASCADE"])
def test_warn_mode_sees_the_children_of_a_deleted_row(orders, write):
    store = "INSERT INTO srml.rulesets (name, xsd, enforcement) VALUES ('trial', %s, 'warn')"
    orders.run(store, [rule_file(rule("sale", "bare", check="empty(box)", on="delete"))])
    orders.run("INSERT INTO sale VALUES ('other')")
    orders.run(write)
    logged = orders.rows("SELECT rule, action, key FROM srml.log")
    assert logged == [("bare", "would refuse", {"no": "draft"})]


@pytest.mark.parametrize(
    ("value", "on"),
    [("coalesce(kind_id, 1)", {}), ("OLD.kind_id", {"on": "update"}), ("wanted", {})],
)
def test_a_correction_cannot_undo_a_cascade(site, value, on):
    site.run("""CREATE TABLE kind (id int PRIMARY KEY); INSERT INTO kind VALUES (1), (2);
        CREATE TABLE item (id int PRIMARY KEY, wanted int,
                           kind_id int REFERENCES kind ON DELETE SET NULL ON UPDATE SET NULL);
        CREATE TABLE job (); INSERT INTO item VALUES (1, 1, 1)""")
    site.load(rule("item", "kind", target="kind_id", value=value, mode="correct", **on))
    for sql in ("DELETE FROM kind WHERE id = 1", "UPDATE kind SET id = 3 WHERE id = 1"):
        with pytest.raises(psycopg.errors.ForeignKeyViolation, match="parent that has gone"):
            site.run(sql)
    trigger(site, "clear", "AFTER INSERT", "job", "UPDATE item SET kind_id = NULL; RETURN NULL")
    site.run("INSERT INTO job DEFAULT VALUES")
    assert site.value("SELECT kind_id FROM item") == 1


def test_nor_with_another_spelling_of_the_same_key(site):
    site.run("""CREATE TABLE kind (id numeric PRIMARY KEY); INSERT INTO kind VALUES (1);
        CREATE TABLE item (usual numeric, kind_id numeric REFERENCES kind ON DELETE SET NULL);
        INSERT INTO item VALUES (1, 1.0)""")
    value = "coalesce(kind_id, usual)"
    site.load(rule("item", "kind", target="kind_id", value=value, mode="correct"))
    with pytest.raises(psycopg.errors.ForeignKeyViolation):
        site.run("DELETE FROM kind")


@pytest.mark.parametrize("meanwhile", ["comes", "is replaced"])
def test_a_cascade_puts_off_the_check_of_a_new_rows_other_key(site, meanwhile):
    """The note's own key holds the writer up between our trigger and that check."""
    site.run("""CREATE TABLE good (id int PRIMARY KEY); CREATE TABLE gate (id int PRIMARY KEY);
        CREATE TABLE bill (id int PRIMARY KEY, closed bool); INSERT INTO bill VALUES (2, false);
        CREATE TABLE item (id int PRIMARY KEY, bill_id int REFERENCES bill,
                           good_id int REFERENCES good ON UPDATE CASCADE);
        CREATE TABLE note (gate_id int REFERENCES gate);
        INSERT INTO good VALUES (1); INSERT INTO gate VALUES (1)""")
    site.load(rule("item", "open", check="empty(parent::bill[closed])"))
    bill = 1 if meanwhile == "comes" else 2
    one = Writer(site, "RC", impatient_connection(site)).run("SELECT FROM gate FOR UPDATE")
    other = Writer(site, "RC", impatient_connection(site))
    other.run(f"""WITH g AS (UPDATE good SET id = 2 RETURNING 1),
        i AS (INSERT INTO item SELECT 1, {bill}, 1 FROM g RETURNING 1)
        INSERT INTO note SELECT count(*) FROM i""")
    one.run(f"DELETE FROM bill WHERE id = {bill}; INSERT INTO bill VALUES ({bill}, true)")
    assert "40P01" in (one.commit(), other.commit())  # Each waits for the other, and one goes.
    assert site.violations() == []


def test_one_cascade_updates_a_row_that_another_is_about_to_delete(site):
    site.run("""CREATE TABLE firm (id int PRIMARY KEY);
        CREATE TABLE client (id int PRIMARY KEY, firm_id int REFERENCES firm ON DELETE CASCADE);
        CREATE TABLE bill (id int PRIMARY KEY, client_id int REFERENCES client ON DELETE CASCADE);
        CREATE TABLE item (id int, bill_id int REFERENCES bill ON DELETE CASCADE,
                           firm_id int REFERENCES firm ON DELETE SET NULL) PARTITION BY LIST (id);
        CREATE TABLE known PARTITION OF item FOR VALUES IN (1)""")
    site.load(rule("bill", "few", check="count(item) < 9"))
    site.run("""CREATE TABLE later PARTITION OF item FOR VALUES IN (2);
        INSERT INTO firm VALUES (1); INSERT INTO client VALUES (1, 1);
        INSERT INTO bill VALUES (1, 1); INSERT INTO item VALUES (1, 1, 1), (2, 1, 1)""")
    site.run("DELETE FROM firm")
    assert site.rows("TABLE item") == []


def test_one_statement_adds_a_row_below_one_that_it_deletes(site):
    site.run("""CREATE TABLE node (id int PRIMARY KEY, n int,
                                   up int REFERENCES node ON DELETE CASCADE ON UPDATE CASCADE);
        INSERT INTO node VALUES (1, 1, NULL), (2, 0, 1)""")
    site.load(rule("node", "n", target="n", value="count(node)", mode="correct"))
    site.run("""MERGE INTO node USING (VALUES (3), (1)) s(id) ON node.id = s.id
        WHEN MATCHED THEN DELETE WHEN NOT MATCHED THEN INSERT VALUES (3, 0, 2)""")
    assert site.rows("TABLE node") == []


@pytest.mark.parametrize("site", ["extension", "compiled18"], indirect=True)
@pytest.mark.parametrize("column", ["good_id", "copy"])
def test_a_key_with_an_action_that_is_added_later_is_reported(site, column):
    site.run("""CREATE TABLE good (id int PRIMARY KEY);
        CREATE TABLE bill (id int PRIMARY KEY, n int);
        CREATE TABLE item (bill_id int REFERENCES bill, good_id int, copy int)""")
    counted = rule("bill", "n", target="n", value="count(item)", mode="correct")
    copied = rule("item", "copy", target="copy", value="good_id", mode="correct")
    rules = rule_file(counted if column == "good_id" else copied)
    form = "compiled" if site.compiled else "extension"
    site.load(rules)
    site.run(f"ALTER TABLE item ADD FOREIGN KEY ({column}) REFERENCES good ON DELETE SET NULL")
    assert problems(site.admin, form, rules)
    site.load(rules)
    assert problems(site.admin, form, rules) == []
