"""A verdict is on the finished statement, so a valid write is not refused or mangled half way."""

import itertools

import psycopg
import pytest

from tests.forms import rule, rule_file
from tests.triggers.billing import BALANCE, CREDIT, TOTAL, add, balances, names, totals
from tests.triggers.pauses import add_pauses, overtakings
from tests.triggers.user_triggers import trigger

SHARE = rule("line", "share", check="amount <= parent::invoice/total")
DEFER_KEY = "ALTER TABLE line ALTER CONSTRAINT line_invoice_id_fkey DEFERRABLE INITIALLY DEFERRED"
DOLLARS = "INSERT INTO invoice (id, currency) VALUES (7, 'USD')"


def deferred(text):
    return text.replace("<rule ", '<rule deferred="true" ')


STEPS = """CREATE TABLE recipe (id int PRIMARY KEY); INSERT INTO recipe VALUES (1);
           CREATE TABLE step (id int PRIMARY KEY, recipe_id int REFERENCES recipe, position int)"""
POSITION = rule(
    "step",
    "position",
    target="position",
    value="count(../step[position < current()/position])",
    mode="correct",
)


def positions(site):
    return site.value("SELECT array_agg(position ORDER BY id) FROM step")


def test_valid_positions_are_kept_in_whatever_order_they_come(site):
    site.run(STEPS)
    site.load(POSITION)
    for order in itertools.permutations(range(3)):
        rows = ", ".join(f"({id}, 1, {position})" for id, position in enumerate(order))
        site.run(f"DELETE FROM step; INSERT INTO step VALUES {rows}")
        assert positions(site) == list(order)


def test_positions_can_be_swapped_and_rotated_and_close_up(site):
    site.run(f"{STEPS}; INSERT INTO step VALUES (1, 1, 0), (2, 1, 1), (3, 1, 2)")
    site.load(POSITION)
    site.run("UPDATE step SET position = 1 - position WHERE id < 3")
    assert positions(site) == [1, 0, 2]
    site.run("UPDATE step SET position = (position + 1) % 3")
    assert positions(site) == [2, 1, 0]
    site.run("DELETE FROM step WHERE id = 3")
    assert positions(site) == [1, 0]
    site.run("INSERT INTO step VALUES (4, 1, 50), (5, 1, 40)")
    assert positions(site) == [1, 0, 3, 2]


@pytest.mark.parametrize(
    "other", ["DELETE FROM step WHERE id = 3", "INSERT INTO step VALUES (5, 1, 50)"]
)
def test_positions_close_up_under_a_race(site, other):
    site.run(f"{STEPS}; ALTER TABLE step ADD UNIQUE (recipe_id, position)")
    site.load(POSITION)
    add_pauses(site, "step")
    start = "DELETE FROM step; INSERT INTO step SELECT n, 1, n - 1 FROM generate_series(1, 4) n"
    for place, outcomes in overtakings(site, start, "DELETE FROM step WHERE id = 1", other):
        # A deleter has its own row before any trigger runs, and the other must renumber that row.
        assert outcomes == (None, None) or ("DELETE" in other and set(outcomes) == {None, "40P01"})
        assert positions(site) == list(range(site.value("SELECT count(*) FROM step"))), place


def test_deferred_positions_can_be_swapped_in_two_statements(site):
    site.run(f"{STEPS}; INSERT INTO step VALUES (1, 1, 0), (2, 1, 1)")
    site.load(deferred(POSITION))
    with site.conn.transaction():
        site.run("UPDATE step SET position = 1 WHERE id = 1")
        site.run("UPDATE step SET position = 0 WHERE id = 2")
    assert positions(site) == [1, 0]


INHERITED = rule(
    "line", "currency", target="currency", value="parent::invoice/currency", mode="correct"
)


@pytest.mark.parametrize("given", ["USD", "GBP"])
def test_a_child_comes_before_its_parent_in_one_statement(billing, given):
    billing.load(INHERITED, TOTAL)
    billing.run(f"WITH i AS ({DOLLARS}) {add(7, 5, currency=given)}")
    assert billing.value("SELECT currency FROM line") == "USD"
    assert totals(billing) == [0, 0, 0, 5]


@pytest.mark.parametrize("given", ["USD", "GBP"])
def test_a_child_comes_before_its_parent_in_one_transaction(billing, given):
    billing.run(DEFER_KEY)
    billing.load(deferred(INHERITED), deferred(TOTAL))
    with billing.conn.transaction():
        billing.run(add(7, 5, currency=given))
        billing.run(DOLLARS)
    assert billing.value("SELECT currency FROM line") == "USD"
    assert totals(billing) == [0, 0, 0, 5]


def test_a_child_moves_to_a_parent_that_is_yet_to_come(billing):
    billing.load(INHERITED)
    billing.run(add(1, 5))
    billing.run(f"WITH i AS ({DOLLARS}) UPDATE line SET invoice_id = 7")
    assert billing.value("SELECT currency FROM line") == "USD"


def test_a_grandchild_comes_before_its_grandparent(billing):
    billing.load(
        rule("line", "c", target="amount", value="parent::invoice/../credit", mode="correct")
    )
    billing.run(f"""WITH c AS (INSERT INTO customer (id, credit) VALUES (7, 70)),
                         l AS ({add(7, 70)})
                    INSERT INTO invoice (id, customer_id) VALUES (7, 7)""")
    assert billing.value("SELECT amount FROM line") == 70


def test_a_tree_is_inserted_leaves_first(site):
    site.run("CREATE TABLE node (id int PRIMARY KEY, up int REFERENCES node, depth int NOT NULL)")
    depth = "if (exists(up)) then parent::node/depth + 1 else 0"
    site.load(rule("node", "depth", target="depth", value=depth, mode="correct"))
    site.run("INSERT INTO node VALUES (3, 2, 2), (2, 1, 9), (1, NULL, 0)")
    assert site.rows("SELECT depth FROM node ORDER BY id") == [(0,), (1,), (2,)]


def test_returning_still_shows_a_correction_from_a_stored_parent(billing):
    billing.load(INHERITED)
    assert billing.value(add(1, 5, currency="GBP") + " RETURNING currency") == "EUR"


@pytest.mark.parametrize("later", ["total", "balance", "total and balance"])
def test_deferred_and_immediate_corrections_settle_before_a_deferred_verdict(billing, later):
    billing.load(
        deferred(TOTAL) if "total" in later else TOTAL,
        deferred(BALANCE) if "balance" in later else BALANCE,
        rule("customer", "credit", check="balance <= credit + 0 * count(invoice)", deferred="true"),
    )
    writes = ["UPDATE customer SET credit = 50", "UPDATE line SET amount = 40"]
    for order in (writes, writes[::-1]):
        billing.run(f"DELETE FROM line; UPDATE customer SET credit = 100; {add(1, 90)}")
        billing.run("; ".join(order))
        assert balances(billing) == [40, 0]
    assert names(billing.refused("UPDATE line SET amount = 51")) == ["credit"]


def test_a_deferred_rule_on_one_row_waits_for_the_corrections_below_it(billing):
    billing.load(deferred(TOTAL), BALANCE, deferred(CREDIT))
    writes = ["UPDATE customer SET credit = 50", "UPDATE line SET amount = 40"]
    for order in (writes, writes[::-1]):
        billing.run(f"DELETE FROM line; UPDATE customer SET credit = 100; {add(1, 90)}")
        billing.run("; ".join(order))
        assert balances(billing) == [40, 0]


def test_one_statement_lowers_a_limit_and_what_it_limits(billing):
    billing.load(TOTAL, BALANCE, CREDIT)
    writes = ["UPDATE customer SET credit = 50", "UPDATE line SET amount = 40"]
    for one, other in (writes, writes[::-1]):
        billing.run(f"DELETE FROM line; UPDATE customer SET credit = 100; {add(1, 90)}")
        billing.run(f"WITH w AS ({one}) {other}")
        assert balances(billing) == [40, 0]


@pytest.mark.parametrize("site", ["extension", "python"], indirect=True)
@pytest.mark.parametrize("owners", [("ann", "bob"), ("bob", "ann")], ids="-".join)
def test_a_verdict_waits_for_another_owners_correction(billing, owners):
    billing.admin.execute(f"""CREATE ROLE ann; CREATE ROLE bob;
        ALTER TABLE invoice OWNER TO {owners[0]}; ALTER TABLE line OWNER TO {owners[1]};
        GRANT SELECT, INSERT, UPDATE, DELETE ON invoice, line TO ann, bob, owner""")
    billing.admin.execute(
        "INSERT INTO srml.rulesets (name, xsd) VALUES ('rules', %s)", (rule_file(TOTAL, SHARE),)
    )
    billing.run(add(1, 5))
    billing.run("UPDATE line SET amount = 9")
    assert totals(billing) == [9, 0, 0]
    assert "share" in names(billing.refused(add(1, -1)))


@pytest.mark.parametrize("site", ["extension", "python"], indirect=True)
@pytest.mark.parametrize("sets", [("a", "b"), ("b", "a")], ids="-".join)
def test_a_verdict_waits_for_another_rule_sets_correction(billing, sets):
    billing.load(TOTAL, name=sets[0])
    billing.load(SHARE, name=sets[1])
    billing.run(add(1, 5))
    assert totals(billing) == [5, 0, 0]


def test_a_verdict_waits_for_a_correction_behind_a_generated_column(billing):
    billing.run("ALTER TABLE invoice ADD gross numeric GENERATED ALWAYS AS (total * 2) STORED")
    billing.load(TOTAL, rule("line", "share", check="amount <= parent::invoice/gross"))
    billing.run(add(1, 5))
    billing.run(f"WITH l AS ({add(2, 7)}) UPDATE line SET amount = 50")
    assert totals(billing) == [50, 7, 0]


ORG = """
CREATE TABLE org (id int PRIMARY KEY);
CREATE TABLE {first} (id int PRIMARY KEY, org_id int REFERENCES org ON DELETE CASCADE, stock int);
CREATE TABLE {second} (id int PRIMARY KEY, org_id int REFERENCES org ON DELETE CASCADE, stock int);
CREATE TABLE invoice (id int PRIMARY KEY, customer_id int REFERENCES customer ON DELETE CASCADE);
CREATE TABLE line (id int PRIMARY KEY, invoice_id int REFERENCES invoice ON DELETE CASCADE,
                   product_id int REFERENCES product DEFERRABLE INITIALLY DEFERRED, qty int);
INSERT INTO org VALUES (1); INSERT INTO product VALUES (1, 1, 10);
INSERT INTO customer VALUES (1, 1); INSERT INTO invoice VALUES (1, 1);
INSERT INTO line VALUES (1, 1, 1, 5)"""


@pytest.mark.parametrize("tables", [("product", "customer"), ("customer", "product")], ids="-".join)
def test_a_row_that_a_longer_cascade_will_delete_is_not_judged(site, tables):
    site.run(ORG.format(first=tables[0], second=tables[1]))
    site.load(rule("line", "stocked", check="qty <= parent::product/stock"))
    assert names(site.refused("UPDATE product SET stock = 1")) == ["stocked"]
    site.run("DELETE FROM org")
    assert site.rows("TABLE line") == []


def test_a_key_change_cascades_through_two_levels(site):
    site.run("""
        CREATE TABLE a (id int PRIMARY KEY, total int);
        CREATE TABLE b (a_id int REFERENCES a ON UPDATE CASCADE, no int, PRIMARY KEY (a_id, no));
        CREATE TABLE c (id int PRIMARY KEY, a_id int, no int, n int,
                        FOREIGN KEY (a_id, no) REFERENCES b ON UPDATE CASCADE);
        INSERT INTO a VALUES (1, 5); INSERT INTO b VALUES (1, 1); INSERT INTO c VALUES (1, 1, 1, 5)
    """)
    site.load(
        rule("a", "total", check="total = sum(b/c/n)"), rule("c", "part", check="n <= ../../total")
    )
    site.run("UPDATE a SET id = 2")
    assert site.rows("SELECT a_id FROM c") == [(2,)]


FILL = "UPDATE line SET note = 'L' || id WHERE note IS NULL AND amount > 0; RETURN NULL"


@pytest.mark.parametrize("level", ["ROW", "STATEMENT"])
def test_a_row_is_judged_as_an_after_trigger_leaves_it(billing, level):
    billing.load(rule("line", "coded", check="exists(note)"))
    trigger(billing, "fill", "AFTER INSERT", "line", FILL, level)
    billing.run(add(1, 5, id=1))
    billing.run("INSERT INTO line (id, amount) VALUES (2, 1), (3, 1)")
    assert billing.rows("SELECT note FROM line ORDER BY id") == [("L1",), ("L2",), ("L3",)]
    assert names(billing.refused(add(1, 0))) == ["coded"]


def test_a_row_that_an_after_trigger_deletes_is_not_judged(billing):
    billing.load(rule("line", "positive", check="amount > 0"), TOTAL)
    body = "DELETE FROM line WHERE id = NEW.id AND amount = 0; RETURN NULL"
    trigger(billing, "sweep", "AFTER INSERT OR UPDATE", "line", body)
    billing.run(f"{add(1, 0)}; {add(1, 5)}; UPDATE line SET amount = 0")
    assert (billing.rows("TABLE line"), totals(billing)) == ([], [0, 0, 0])


def test_a_row_that_an_after_trigger_spoils_is_refused(billing):
    billing.load(rule("line", "positive", check="amount > 0"))
    trigger(billing, "spoil", "AFTER INSERT", "line", "UPDATE line SET amount = 0; RETURN NULL")
    assert names(billing.refused(add(1, 5))) == ["positive"]


def test_an_after_trigger_supplies_the_children_that_a_rule_wants(billing):
    billing.load(TOTAL, rule("invoice", "filled", check="exists(line)"))
    body = "INSERT INTO line (invoice_id, amount) VALUES (NEW.id, 3); RETURN NULL"
    trigger(billing, "fee", "AFTER INSERT", "invoice", body)
    billing.run("INSERT INTO invoice (id) VALUES (7), (8)")
    assert totals(billing) == [0, 0, 0, 3, 3]


def test_a_corrected_table_has_a_rewrite_rule(billing):
    billing.run("""CREATE TABLE audit (id int);
                   CREATE RULE audit AS ON UPDATE TO invoice
                       DO ALSO INSERT INTO audit VALUES (NEW.id)""")
    billing.load(TOTAL, BALANCE)
    billing.run("INSERT INTO line (invoice_id, amount) VALUES (1, 2), (2, 3)")
    billing.run(add(3, 4))
    assert (totals(billing), balances(billing)) == ([2, 3, 4], [5, 4])
    assert billing.rows("SELECT id FROM audit ORDER BY id") == [(1,), (2,), (3,)]


def test_a_before_trigger_deletes_the_children_of_the_row_that_goes(billing):
    billing.load(TOTAL, BALANCE)
    body = "DELETE FROM line WHERE invoice_id = OLD.id; RETURN OLD"
    trigger(billing, "tidy", "BEFORE DELETE", "invoice", body)
    billing.run("INSERT INTO line (invoice_id, amount) VALUES (1, 2), (2, 3), (3, 4)")
    billing.run("DELETE FROM invoice WHERE id = 1")
    assert (totals(billing), balances(billing)) == ([3, 4], [3, 4])
    billing.run("DELETE FROM customer")
    assert billing.rows("TABLE line") == []


def test_a_before_trigger_changes_the_children_of_the_row_that_is_updated(billing):
    billing.load(TOTAL, BALANCE)
    body = "UPDATE line SET amount = 0 WHERE invoice_id = OLD.id; RETURN NEW"
    trigger(billing, "void", "BEFORE UPDATE OF status", "invoice", body)
    billing.run("INSERT INTO line (invoice_id, amount) VALUES (1, 2), (2, 3)")
    billing.run("UPDATE invoice SET status = 'void' WHERE id = 1")
    assert (totals(billing), balances(billing)) == ([0, 3, 0], [3, 0])


def test_a_before_trigger_that_deletes_the_children_and_keeps_the_row(billing):
    billing.load(TOTAL, BALANCE)
    body = "DELETE FROM line WHERE invoice_id = OLD.id; RETURN NULL"
    trigger(billing, "keep", "BEFORE DELETE", "invoice", body)
    billing.run(add(1, 2))
    billing.run("DELETE FROM invoice WHERE id = 1")
    assert (totals(billing), balances(billing)) == ([0, 0, 0], [0, 0])


def test_a_correction_waits_for_a_cascade_to_its_rows(site):
    site.run("""CREATE TABLE shelf (id int PRIMARY KEY, room int);
        CREATE TABLE box (id int PRIMARY KEY, shelf_id int REFERENCES shelf ON UPDATE CASCADE,
                          outer_id int REFERENCES box, own int, weight int, loaded int);
        INSERT INTO shelf VALUES (1, 9), (2, 9);
        INSERT INTO box VALUES (1, 1, NULL, 1, 2, 0), (2, 2, 1, 1, 1, 0)""")
    site.load(
        rule("box", "fits", check="own <= shelf_id/room"),
        rule("box", "weight", target="weight", value="own + sum(box/weight)", mode="correct"),
    )
    with site.conn.transaction():
        site.run("UPDATE box SET loaded = 1 WHERE id = 1")
        site.run("""WITH moved AS (UPDATE shelf SET id = 3 WHERE id = 1)
                    UPDATE box SET own = 5 WHERE id = 2""")
    assert site.rows("SELECT shelf_id, weight FROM box ORDER BY id") == [(3, 6), (2, 5)]


def test_a_deferred_rule_sees_the_end_of_a_cascade_through_a_table_that_no_rule_reads(site):
    site.run("""
        CREATE TABLE purse (id int PRIMARY KEY);
        CREATE TABLE slip (id int PRIMARY KEY, purse_id int REFERENCES purse);
        CREATE TABLE part (id int PRIMARY KEY, slip_id int REFERENCES slip ON DELETE CASCADE);
        CREATE TABLE coin (purse_id int REFERENCES purse,
                           part_id int REFERENCES part ON DELETE CASCADE);
        INSERT INTO purse VALUES (1); INSERT INTO slip VALUES (1, 1), (2, 1);
        INSERT INTO part VALUES (1, 1), (2, 2); INSERT INTO coin VALUES (1, 1), (1, 2)""")
    site.load(
        rule("purse", "backed", check="count(coin) <= count(slip)", deferred="true"),
        rule("slip", "left", check="exists(../coin)", on="delete", deferred="true"),
    )
    site.run("DELETE FROM slip WHERE id = 1")
    with pytest.raises(psycopg.errors.CheckViolation, match="coin"):
        site.run("DELETE FROM slip")


@pytest.mark.parametrize("sets", ["ab", "ba"])
def test_a_rule_set_that_defers_nothing_waits_for_anothers_deferred_corrections(billing, sets):
    billing.load(TOTAL.replace("/>", ' deferred="true"/>'), name=sets[0])
    billing.load(
        rule("invoice", "paid", check="status = 'draft' or total >= sum(line/amount)"), name=sets[1]
    )
    billing.run("UPDATE invoice SET status = 'sent' WHERE id = 1")
    # The statement seems never to end, so the verdict is still queued at the commit.
    with billing.conn.transaction():
        billing.run(f"SET LOCAL srml.under_way = '*'; {add(1, 5)}; SET LOCAL srml.under_way = ''")
    assert totals(billing) == [5, 0, 0]
