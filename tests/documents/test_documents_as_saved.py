"""Files as editors save them, malformed ones, and ones that point outside themselves."""

import re
import socket

import pytest

from srml_pg import RuleSet, RuleSetError
from srml_pg.documents import prepared_rules, tree
from srml_pg.documents.files import file_resolver
from srml_pg.documents.ruleset import XmlError
from tests.documents.document_samples import (
    ORDER,
    ORDER_CORRECTIONS,
    ORDER_VIOLATIONS,
    ORDER_XSD,
    brief,
    on,
    rule_file,
    ruleset,
)

ANYTHING = ruleset(on("r", 'assert="true()"'))


@pytest.fixture(params=["at once", "in steps"], autouse=True)
def parsing(request, monkeypatch):
    if request.param == "in steps":
        monkeypatch.setattr(
            prepared_rules,
            "parse",
            lambda text, **_: tree.parse(text + " " * 70_000, cancellable=True),
        )


def declared(name, text):
    return f'<?xml version="1.0" encoding="{name}"?>{text}'


SAVED = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "bom in text": lambda text: "\ufeff" + text,
    "utf-16": lambda text: declared("UTF-16", text).encode("utf-16"),
    "utf-16 undeclared": lambda text: text.encode("utf-16"),
    "latin-1": lambda text: declared("ISO-8859-1", text).encode("latin-1"),
    "windows-1252": lambda text: declared("windows-1252", text).encode("cp1252"),
    "decoded already": lambda text: declared("windows-1252", text),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "padding": lambda text: re.sub(r">([\w.]+)</", r"> \1\t</", text),
    "comments": lambda text: re.sub(r">([\w.]+)</", r"><!-- 9 -->\1<!-- 9 --></", text),
}


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
def test_the_result_is_that_of_the_clean_file(save):
    for rules, document in ((ORDER_XSD, save(ORDER)), (save(ORDER_XSD), ORDER)):
        result = RuleSet.from_string(rules).validate(document)
        assert brief(result.violations) == ORDER_VIOLATIONS
        assert brief(result.corrections) == ORDER_CORRECTIONS
        assert result.violations[0].line == 16


LAUGHS = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(10))


@pytest.mark.parametrize(
    ("document", "line", "cause"),
    [
        (b"", 1, "empty"),
        (b"qty,price\n1,2", 1, "malformed"),
        (b"<r>\n<a>\n</r>", 3, "mismatch"),
        (b"<r>\ncaf\xe9</r>", 2, "declare its encoding"),
        (b"<r>\n<p:a/></r>", 2, "prefix p"),
        (b"<p:r/>", 1, "prefix p"),
        (b"<r>\n&nbsp;</r>", 2, "nbsp"),
        (b'<!DOCTYPE r [<!ENTITY e "<a/>">]>\n<r>&e;</r>', 2, "holds markup"),
        (b"<r>" * 300 + b"</r>" * 300, 1, "256 deep"),
        (f'<!DOCTYPE r [<!ENTITY e0 "ha">{LAUGHS}]><r>&e10;</r>', 1, "expand too far"),
        (f'<!DOCTYPE r [<!ENTITY e0 "ha">{LAUGHS}]><r a="&e10;"/>', 1, "expand too far"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_cannot_be_read_has_a_cause_and_a_line(document, line, cause):
    with pytest.raises(XmlError, match=cause) as caught:
        ANYTHING.validate(document)
    assert caught.value.line == line


def test_nothing_outside_the_document_is_read(tmp_path):
    (tmp_path / "private.txt").write_text("private")
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.setblocking(False)
        url = f"http://127.0.0.1:{server.getsockname()[1]}/x"
        for address in (url, (tmp_path / "private.txt").as_uri()):
            for doctype in (
                f'SYSTEM "{address}" [<!ENTITY e "">]',
                f'[<!ENTITY e SYSTEM "{address}">]',
                f'[<!ENTITY % p SYSTEM "{address}"> %p;]',
            ):
                with pytest.raises(XmlError, match="never read"):
                    ANYTHING.validate(f"<!DOCTYPE r {doctype}><r>&e;</r>")
        including = rule_file("", f'<xs:include schemaLocation="{url}"/>')
        with pytest.raises(RuleSetError, match="never fetched"):
            RuleSet.from_string(including, base=tmp_path / "rules.xsd")
        with pytest.raises(BlockingIOError):
            server.accept()


def test_the_resolver_reads_regular_local_files_only(tmp_path):
    file = tmp_path / "a b.xsd"
    file.write_bytes(b"content")
    base = str(tmp_path / "sub" / "main.xsd")
    for location in ("../a b.xsd", "../a%20b.xsd", "..\\a b.xsd", file.as_uri()):
        assert file_resolver(location, base) == (str(file), b"content")
    for location, cause in (("..", "not a file"), ("none.xsd", "no file"), ("urn:x:y", "URLs")):
        with pytest.raises(LookupError, match=cause):
            file_resolver(location, base)
