import pytest
from lxml import etree

from srml_pg.errors import RuleSetError
from srml_pg.rules.reader import read_definition
from srml_pg.xsd.types import SimpleType
from tests.rules.rule_texts import CASES, refusal, resolver_of, xsd


@pytest.fixture(scope="module")
def schema():
    return read_definition((CASES / "types.xsd").read_bytes()).schema


def element(name, content):
    return (
        f'<xs:element name="{name}"><xs:complexType><xs:sequence>{content}'
        "</xs:sequence></xs:complexType></xs:element>"
    )


def restriction(name, base, facets=""):
    return (
        f'<xs:simpleType name="{name}"><xs:restriction base="{base}">{facets}'
        "</xs:restriction></xs:simpleType>"
    )


def test_fields_are_flattened(schema):
    fields = schema.fields("article")
    assert {field.name: field.type for field in fields} == {
        "code": SimpleType(
            "string",
            facets=(("maxLength", "9"), ("whiteSpace", "collapse")),
            patterns=(("[a-z]+", "[A-Z]+"), ("...",)),
            enumerations=(("abc", "XYZ"),),
        ),
        "warning": SimpleType("string"),
        "price": SimpleType("decimal", facets=(("minInclusive", "0"),)),
        "sizes": SimpleType("anySimpleType", item=SimpleType("int")),
        "due": SimpleType("anySimpleType", members=(SimpleType("date"), SimpleType("boolean"))),
        "version": SimpleType("int", enumerations=(("2",),)),
    }
    assert [(field.name, field.line) for field in fields if field.required] == [("version", 38)]
    assert [field.name for field in schema.fields("price")] == ["currency"]
    assert schema.fields("nothing") == ()


def test_element_names(schema):
    assert schema.element_names(True) == ["article", "shelf"]
    assert schema.element_names(False) == ["piece", "article", "shelf"]


def test_children_in_order(schema):
    children = schema.root("{urn:t}article").type.children
    assert [([e.tag for e in c.elements], c.min_occurs, c.max_occurs) for c in children] == [
        (["{urn:t}code"], 1, 1),
        (["{urn:t}remark", "{urn:t}warning"], 0, 2),
        (["{urn:t}price"], 1, 3),
        (["{urn:t}sizes"], 0, 6),
        (["due"], 0, 6),
        (["{urn:t}piece"], 0, None),
    ]


def declaration_of(schema, element):
    if (parent := element.getparent()) is None:
        return schema.root(element.tag)
    return schema.type_of(parent, declaration_of(schema, parent)).child(element.tag)


def test_walking_a_document(schema):
    root = etree.fromstring(
        '<article xmlns="urn:t" xmlns:i="http://www.w3.org/2001/XMLSchema-instance">'
        '<piece i:type="article"><price/></piece><piece><price/></piece></article>'
    )
    price = declaration_of(schema, root[0][0])
    assert (price.simple.builtin, price.nillable) == ("decimal", True)
    assert price.type.attribute("currency").simple == SimpleType("token")
    assert price.type.attribute("note") is None
    assert declaration_of(schema, root[1][0]) is None
    assert declaration_of(schema, root).type.attribute("{urn:t}version").fixed == "2"


def test_an_element_without_a_type_has_only_top_level_children(schema):
    untyped = schema.root("{urn:t}shelf").type.child("{urn:t}article").type
    assert untyped.is_any
    assert untyped.child("{urn:t}code") is None
    assert untyped.child("{urn:t}warning").simple == SimpleType("string")


def test_two_declarations_of_one_name():
    def fields(second):
        first = element("a", element("line", '<xs:element name="n" type="xs:int"/>'))
        other = element("b", element("line", f'<xs:element name="n" type="xs:{second}"/>'))
        return read_definition(xsd(f"{first}\n{other}")).schema.fields("line")

    assert [field.type for field in fields("int")] == [SimpleType("int")]
    with pytest.raises(RuleSetError, match=r"line 3: .* differently here and on line 2"):
        fields("date")


def test_chameleons_and_imports():
    links = '<xs:include schemaLocation="my types.xsd"/>'
    links += '<xs:import namespace="urn:o" schemaLocation="other"/>'
    files = {
        "my types.xsd": xsd(restriction("n", "m") + restriction("m", "xs:byte")).encode("utf-16"),
        "other": '<!DOCTYPE s [<!ENTITY o "urn:o">]>'
        + xsd('<xs:element name="day" type="xs:date"/>', 'targetNamespace="&o;"'),
    }
    main = xsd(
        links + element("a", '<xs:element name="b" type="t:n"/><xs:element ref="o:day"/>'),
        'targetNamespace="urn:t" xmlns:t="urn:t" xmlns:o="urn:o"',
    )
    schema = read_definition(main, resolver=resolver_of(files)).schema
    assert [(f.name, f.type.builtin) for f in schema.fields("a")] == [
        ("b", "byte"),
        ("day", "date"),
    ]
    document = '<t:a xmlns:t="urn:t"><b>{}</b><day xmlns="urn:o">2024-01-31</day></t:a>'
    verdicts = [schema.validator().validate(etree.fromstring(document.format(n))) for n in (1, 999)]
    assert verdicts == [True, False]


def test_imports_may_form_a_cycle():
    def importing(own, other):
        link = f'<xs:import namespace="urn:{other}" schemaLocation="{other}"/>'
        content = element("e", '<xs:element ref="o:e" minOccurs="0"/>')
        return xsd(link + content, f'targetNamespace="urn:{own}" xmlns:o="urn:{other}"')

    files = {"a": importing("a", "b"), "b": importing("b", "a")}
    schema = read_definition(files["a"], name="a", resolver=resolver_of(files)).schema
    document = etree.fromstring('<e xmlns="urn:a"><e xmlns="urn:b"><e xmlns="urn:a"/></e></e>')
    assert schema.validator().validate(document)
    assert declaration_of(schema, document[0][0]) is schema.root("{urn:a}e")


def test_files_come_from_the_resolver_alone(tmp_path):
    path = tmp_path / "types.xsd"
    path.write_text(xsd(restriction("n", "xs:date")))
    main = xsd(f'<xs:include schemaLocation="{path}"/><xs:element name="a" type="n"/>')
    assert "cannot include" in refusal(main).cause
    resolver = resolver_of({str(path): xsd(restriction("n", "xs:int"))})
    validator = read_definition(main, resolver=resolver).schema.validator()
    assert validator.validate(etree.fromstring("<a>1</a>"))


def group(name, content):
    return f'<xs:group name="{name}"><xs:sequence>{content}</xs:sequence></xs:group>'


DOUBLING = "".join(group(f"g{n}", f'<xs:group ref="g{n + 1}"/>' * 2) for n in range(30))
CHAIN = [restriction(f"t{n}", f"t{n + 1}") for n in range(2000)] + [restriction("t2000", "xs:int")]
OPTIONAL = "".join(f'<xs:element name="c{n}" minOccurs="0"/>' for n in range(501))
INVALID = {
    'did you mean "decimal"': '<xs:element name="a" type="xs:decimel"/>',
    "need XSD's prefix": '<xs:element name="a" type="string"/>',
    'did you mean "code"': restriction("code", "xs:int") + '<xs:element name="a" type="cod"/>',
    'no element "b"': element("a", '<xs:element ref="b"/>'),
    "is not declared": '<xs:element name="a" type="q:b"/>',
    'did you mean "maxLength"': restriction("a", "xs:string", '<xs:maxLenght value="1"/>'),
    "pattern": restriction("a", "xs:string", '<xs:pattern value="[a"/>'),
    "not valid: .*'x'": restriction("a", "xs:int", '<xs:minInclusive value="x"/>'),
    "not valid: .*'minOcurs'": element("a", '<xs:element name="b" minOcurs="0"/>'),
    "in terms of itself": restriction("a", "b") + restriction("b", "a"),
    "5,000 parts": DOUBLING + group("g30", '<xs:element name="a"/>'),
    "levels deep": "".join(CHAIN),
    "128 levels deep": "".join(reversed(CHAIN)),
    "500 optional": element("a", OPTIONAL),
}


@pytest.mark.parametrize("cause", INVALID)
def test_an_invalid_xsd_is_refused_with_its_file_and_line(cause):
    other = "<!-- one\n-->\n" + xsd(INVALID[cause], '\nversion="1"')
    main = xsd('<xs:include schemaLocation="other"/>')
    with pytest.raises(RuleSetError, match=f"^other, line 5: .*{cause}"):
        read_definition(main, name="main", resolver=resolver_of({"other": other}))


def test_the_longest_chain_of_types_can_be_flattened():
    text = xsd("".join(CHAIN[-60:]) + element("a", '<xs:element name="b" type="t1941"/>'))
    assert read_definition(text).schema.fields("a")[0].type == SimpleType("int")


def test_without_the_check_nothing_is_compiled():
    text = xsd(element("a", '<xs:element name="b" type="xs:int" minOcurs="0"/>'))
    schema = read_definition(text, check=False).schema
    assert [field.name for field in schema.fields("a")] == ["b"]
    with pytest.raises(RuleSetError, match="minOcurs"):
        schema.validator()
