"""Billing tables with a tenant in every key, and the rules that the cluster tests share."""

from tests.forms import rule

TABLES = """
CREATE TABLE product (id int PRIMARY KEY, price numeric(10, 2) NOT NULL);
CREATE TABLE customer (
    tenant int, id int, balance numeric NOT NULL DEFAULT 0, credit numeric NOT NULL DEFAULT 1e9,
    PRIMARY KEY (tenant, id));
CREATE TABLE invoice (
    tenant int, id int, customer_id int, total numeric(12, 2) NOT NULL DEFAULT 0,
    status text NOT NULL DEFAULT 'draft', no int,
    PRIMARY KEY (tenant, id),
    FOREIGN KEY (tenant, customer_id) REFERENCES customer ON DELETE CASCADE);
CREATE TABLE line (
    tenant int, id uuid DEFAULT gen_random_uuid(), invoice_id int, product_id int,
    amount numeric(10, 2) NOT NULL DEFAULT 0,
    PRIMARY KEY (tenant, id),
    FOREIGN KEY (tenant, invoice_id) REFERENCES invoice ON DELETE CASCADE);
CREATE INDEX ON invoice (tenant, customer_id);
CREATE INDEX ON line (tenant, invoice_id);
CREATE INDEX ON line (product_id);
"""

DISTRIBUTE = [
    "SELECT create_reference_table('product')",
    "SELECT create_distributed_table('customer', 'tenant', colocate_with => 'none')",
    "SELECT create_distributed_table('invoice', 'tenant', colocate_with => 'customer')",
    "SELECT create_distributed_table('line', 'tenant', colocate_with => 'customer')",
    "ALTER TABLE line ADD FOREIGN KEY (product_id) REFERENCES product",
]

TENANTS = range(1, 13)

ROWS = """
INSERT INTO product VALUES (1, 10), (2, 20);
INSERT INTO customer (tenant, id) SELECT t, 1 FROM generate_series(1, 12) t;
INSERT INTO invoice (tenant, id, customer_id)
SELECT t, i, 1 FROM generate_series(1, 12) t, generate_series(1, 2) i;
"""

PRICE = rule("line", "price", target="amount", value="parent::product/price", mode="correct")
FLOOR = rule("line", "floor", check="empty(product_id) or amount >= parent::product/price")

WRONG = """
SELECT (SELECT count(*) FROM invoice i LEFT JOIN (
            SELECT tenant, invoice_id AS id, sum(amount) FROM line GROUP BY 1, 2
        ) l USING (tenant, id)
        WHERE total <> coalesce(sum, 0))
     + (SELECT count(*) FROM customer c LEFT JOIN (
            SELECT tenant, customer_id AS id, sum(total) FROM invoice GROUP BY 1, 2
        ) i USING (tenant, id)
        WHERE balance <> coalesce(sum, 0))"""
"""How many totals and balances differ from what plain SQL makes them."""


def add(tenant, amount, invoice=1, product="NULL"):
    values = f"{tenant}, {invoice}, {amount}, {product}"
    return f"INSERT INTO line (tenant, invoice_id, amount, product_id) VALUES ({values})"


def set_up(site, *rules):
    site.run(TABLES)
    for statement in DISTRIBUTE:
        site.run(statement)
    site.run(ROWS)
    site.load(*rules)
    return site
