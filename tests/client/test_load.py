import pytest
from psycopg import errors

import srml_pg
from srml_pg.client.rulefiles import rows_for
from srml_pg.client.rulesets import drop
from tests.client.shop import ITEM, POSITIVE, rules, schema, value

ELEMENT = """<xsd:element name="item"><xsd:complexType>
<xsd:attribute name="qty" type="small"/></xsd:complexType></xsd:element>"""


def include(location):
    return f"<xsd:include id='a{len(location)}'\n schemaLocation = '{location}'/>"


def small(name, most):
    return (
        f'<xsd:simpleType name="{name}"><xsd:restriction base="xsd:int">'
        f'<xsd:maxInclusive value="{most}"/></xsd:restriction></xsd:simpleType>'
    )


def write(directory, files):
    for name, text in files.items():
        (directory / name).parent.mkdir(parents=True, exist_ok=True)
        (directory / name).write_text(text)
    return directory / next(iter(files))


def names(conn):
    return [name for (name,) in conn.execute("SELECT name FROM srml.rulesets ORDER BY 1")]


def accepts(conn, qty):
    try:
        with conn.transaction(force_rollback=True):
            conn.execute("INSERT INTO item VALUES (1, %s)", [qty])
    except errors.CheckViolation:
        return False
    return True


@pytest.fixture
def conn(db):
    db.execute(ITEM)
    return db


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "windows-1252"])
def test_every_kind_of_source_gives_the_same_row(tmp_path, encoding):
    declared = encoding.removesuffix("-sig")
    text = f'<?xml version="1.0" encoding="{declared}"?>\r\n' + rules("<!-- 5 € -->")
    path = tmp_path / "rules.xml"
    path.write_bytes(text.encode(encoding))
    for source in (path, str(path), path.read_bytes(), text, "\ufeff" + text):
        assert rows_for("shop", source) == {"shop": text}


def test_a_malformed_include_is_named_with_its_line(tmp_path):
    main = write(tmp_path, {"main.xsd": schema(include("bad.xsd")), "bad.xsd": schema("<oops>")})
    with pytest.raises(srml_pg.RuleSetError, match=r"bad\.xsd, line 3"):
        rows_for("shop", main)


def test_only_the_locations_of_real_includes_are_rewritten(tmp_path):
    text = schema(f"<!-- {include('a.xsd')} -->", include("a.xsd"))
    files = {"main.xsd": text, "a.xsd": schema(include("b.xsd")), "b.xsd": schema()}
    before, _, after = text.rpartition("'a.xsd'")
    assert rows_for("shop", write(tmp_path, files)) == {
        "shop": f"{before}'shop.includes/a.xsd'{after}",
        "shop.includes/a.xsd": files["a.xsd"],
        "shop.includes/b.xsd": files["b.xsd"],
    }


def test_text_is_stored_as_it_is(conn):
    text = rules("<!-- 100% %s :name $srml$ $$ \\n ' é\t\r\n -->", POSITIVE)
    srml_pg.load(conn, "it's 100%", text)
    assert conn.execute("SELECT name, xsd FROM srml.rulesets").fetchall() == [("it's 100%", text)]


def test_enforcement_is_kept_unless_given(conn):
    enforcement = "SELECT enforcement FROM srml.rulesets"
    srml_pg.load(conn, "shop", rules(POSITIVE), enforcement="warn")
    srml_pg.load(conn, "shop", rules(POSITIVE, "<!-- changed -->"))
    assert value(conn, enforcement) == "warn"
    srml_pg.load(conn, "shop", rules(POSITIVE), enforcement="enforce")
    assert value(conn, enforcement) == "enforce"


@pytest.mark.parametrize(("name", "enforcement"), [("", None), ("a\0b", None), ("shop", "on")])
def test_bad_arguments_are_refused(conn, name, enforcement):
    with pytest.raises(ValueError, match=r"name of a rule set|one of enforce"):
        srml_pg.load(conn, name, rules(POSITIVE), enforcement=enforcement)


def test_a_refused_load_leaves_the_transaction_and_the_rules_as_they_were(conn):
    with conn.transaction():
        srml_pg.load(conn, "shop", rules(POSITIVE))
        with pytest.raises(errors.InvalidParameterValue, match="qty"):
            srml_pg.load(conn, "shop", rules('<srml:rule assert="qtty > 5"/>'))
    assert (accepts(conn, 1), accepts(conn, 0)) == (True, False)


@pytest.mark.parametrize("name", ["shop", "a/b & c"])
def test_includes_are_stored_through_directories_and_cycles(conn, tmp_path, name):
    files = {
        "app/main.xsd": schema(include("../common/my%20types.xsd"), ELEMENT),
        "common/my types.xsd": schema(include("deep/small.xsd"), include("../app/main.xsd")),
        "common/deep/small.xsd": schema(small("small", 5)),
    }
    srml_pg.load(conn, name, write(tmp_path, files))
    assert (accepts(conn, 5), accepts(conn, 6)) == (True, False)
    drop(conn, name)
    assert names(conn) == []


def test_includes_of_the_same_name_do_not_meet(conn, tmp_path):
    srml_pg.load(conn, "types.xsd", schema(small("small", 1)), enforcement="off")
    for name, most in (("first", 5), ("second", 9)):
        main = schema(include("types.xsd"), ELEMENT)
        files = {"main.xsd": main, "types.xsd": schema(small("small", most))}
        srml_pg.load(conn, name, write(tmp_path / name, files))
    assert (accepts(conn, 5), accepts(conn, 6)) == (True, False)
    drop(conn, "first")
    assert (accepts(conn, 9), accepts(conn, 10)) == (True, False)
    assert names(conn) == ["second", "second.includes/types.xsd", "types.xsd"]


def test_a_file_and_its_includes_change_together(conn, tmp_path):
    for kind, most in (("small", 5), ("tiny", 2)):
        main = schema(include("types.xsd"), ELEMENT.replace("small", kind))
        files = {"main.xsd": main, "types.xsd": schema(small(kind, most))}
        srml_pg.load(conn, "shop", write(tmp_path, files))
        assert (accepts(conn, most), accepts(conn, most + 1)) == (True, False)
    srml_pg.load(conn, "shop", rules(POSITIVE))
    assert names(conn) == ["shop"]


def test_an_include_that_is_no_local_file_is_looked_up_in_the_server(conn, tmp_path):
    main = write(tmp_path, {"main.xsd": schema(include("types.xsd"), ELEMENT)})
    with pytest.raises(errors.InvalidParameterValue, match=r"types\.xsd"):
        srml_pg.load(conn, "shop", main)
    srml_pg.load(conn, "types", schema(small("small", 5)), enforcement="off")
    srml_pg.load(conn, "shop", main)
    assert not accepts(conn, 6)
