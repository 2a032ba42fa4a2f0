"""Rule files and documents that several tests share."""

from srml_pg import RuleSet

SRML = "http://www.sed.inf.u-szeged.hu/SRMLSchema"
XSI = 'xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"'


def rule_file(rules, declarations=None, attributes=""):
    """A bare srml-def, or an XSD with `declarations` around it."""
    if declarations is None:
        return f'<srml-def xmlns="{SRML}" {attributes}>{rules}</srml-def>'
    return (
        f'<xs:schema xmlns:xs="http://www.w3.org/2001/XMLSchema" {attributes}>\n'
        f'<xs:annotation><xs:appinfo><srml-def xmlns="{SRML}">{rules}</srml-def></xs:appinfo>'
        f"</xs:annotation>\n{declarations}</xs:schema>"
    )


def ruleset(rules, declarations=None, attributes=""):
    return RuleSet.from_string(rule_file(rules, declarations, attributes))


def on(root, *rules):
    return f'<rules-for root="{root}">' + "".join(f"<rule {r}/>" for r in rules) + "</rules-for>"


def fixing(target, value):
    return f'mode="correct" target="{target}" value="{value}"'


def element(name, content, attributes=""):
    return (
        f'<xs:element name="{name}"><xs:complexType><xs:sequence>{content}</xs:sequence>'
        f"{attributes}</xs:complexType></xs:element>"
    )


def field(name, type="xs:decimal", more=""):
    return f'<xs:element name="{name}" type="{type}" {more}/>'


def restriction(name, base, facets):
    return (
        f'<xs:simpleType name="{name}"><xs:restriction base="{base}">{facets}</xs:restriction>'
        "</xs:simpleType>"
    )


def brief(findings):
    return [(each.rule, each.path, each.found, each.expected) for each in findings]


ITEM_RULES = on(
    "item",
    'id="cost" target="cost" value="qty * price + fee" message="The cost of #{name} is wrong"',
    'id="fee" ' + fixing("fee", "if (@kind = 'café') then 0 else fee"),
)
ORDER_RULES = on("order", 'id="sum" ' + fixing("@sum", "sum(item/cost)"))
ORDER_TYPES = (
    element(
        "order",
        '<xs:element ref="item" maxOccurs="unbounded"/>',
        '<xs:attribute name="sum" type="xs:decimal"/>',
    )
    + element(
        "item",
        field("name", "xs:token")
        + field("code", "code")
        + field("qty", "xs:int")
        + "".join(map(field, ("price", "fee", "cost"))),
        '<xs:attribute name="kind" type="xs:token"/>',
    )
    + restriction("code", "xs:token", '<xs:pattern value="[A-Z]{2}[0-9]+"/>')
)
ORDER_XSD = rule_file(ITEM_RULES + ORDER_RULES, ORDER_TYPES)
ORDER = """<order sum="28.5">
  <item kind="tea">
    <name>Sencha</name>
    <code>TE1</code>
    <qty>3</qty>
    <price>4.10</price>
    <fee>1.2</fee>
    <cost>13.5</cost>
  </item>
  <item kind="café">
    <name>Crème</name>
    <code>CA2</code>
    <qty>2</qty>
    <price>6</price>
    <fee>3</fee>
    <cost>15</cost>
  </item>
</order>
"""
ORDER_VIOLATIONS = [("cost", "/order/item[2]/cost", "15", "12")]
ORDER_CORRECTIONS = [("fee", "/order/item[2]/fee", "3", "0")]


def random_item(pick):
    """An item that is usually well formed by ORDER_TYPES, and sometimes odd in some way."""
    qty, price, fee = pick.randint(1, 3), pick.choice((2, 5)), pick.choice((0, 1))
    fields = {"name": "N", "code": "AB1", "qty": qty, "price": price, "fee": fee}
    fields["cost"] = qty * price + fee
    parts = [f"<{name}>{value}</{name}>" for name, value in fields.items()]
    if pick.random() < 0.4:
        at = pick.randrange(len(parts))
        name, value = list(fields.items())[at]
        parts[at] = pick.choice(
            (
                "",
                parts[at] * 2,
                f"<{name}/>",
                f"<{name}>x</{name}>",
                f"<{name}>7</{name}>",
                f"<{name}\n>\n {value} </{name}>",
                f"<{name}><!-- <{name}> -->{value}</{name}>",
                f"<{name}>1<?p >?>{value}</{name}>",
                f"<{name}><![CDATA[{value}]]></{name}>",
                f"<{name} odd='>'>{value}</{name}>",
                f"stray{parts[at]}",
            )
        )
    kind = pick.choice(("", ' kind="tea"', " kind='café'"))
    return f"<item{kind}>" + pick.choice(("", "\n  ")).join(parts) + "</item>\n"
