import pytest
from lxml import etree

from srml_pg.xml.parser import XmlError, decode, detect_encoding, iterparse, parse

BODY = "<a>\n<b>é€</b></a>"


def declared(encoding, body=BODY):
    return f'<?xml version="1.0" encoding="{encoding}"?>{body}'


def streamed(data):
    data = data.encode() if isinstance(data, str) else data
    size = max(3, len(data) // 50)
    pieces = [data[:200], *(data[at : at + size] for at in range(200, len(data), size))]
    return list(iterparse(pieces))[-1][1]


@pytest.fixture(params=[parse, streamed])
def read(request):
    return request.param


SAVED = {
    "plain": BODY.encode(),
    "utf-8 mark": BODY.encode("utf-8-sig"),
    "utf-16": declared("UTF-16").encode("utf-16"),
    "utf-16 without a mark": declared("UTF-16").encode("utf-16-be"),
    "utf-32": BODY.encode("utf-32"),
    "utf-16 that says utf-8": declared("UTF-8").encode("utf-16"),
    "utf-8 that says utf-16": declared("utf-16").encode(),
    "windows-1252": declared("Windows-1252").encode("cp1252"),
    "latin-1": declared("ISO-8859-1").encode("latin-1", "xmlcharrefreplace"),
    "crlf": BODY.replace("\n", "\r\n").encode(),
    "cr": BODY.replace("\n", "\r").encode(),
    "blanks first": b"  " + declared("UTF-8").encode(),
    "entities": b'<!DOCTYPE a [<!ENTITY % p ""><!ENTITY e "&#233;">]><a>\n<b>&e;&#8364;</b></a>',
}


@pytest.mark.parametrize("name", SAVED)
def test_files_as_people_save_them(read, name):
    for source in [SAVED[name]] + [decode(SAVED[name]), "\ufeff" + decode(SAVED[name])] * (
        read is parse
    ):
        root = read(source)
        assert etree.tostring(root, encoding="unicode") == BODY
        assert root[0].sourceline == 2
    codec, mark = detect_encoding(SAVED[name])
    assert mark + decode(SAVED[name]).encode(codec) == SAVED[name]


def test_pieces_may_split_characters_and_line_ends():
    assert streamed(("<a>" + "€\r\n" * 100 + "</a>").encode()).text == "€\n" * 100


@pytest.mark.parametrize(
    ("data", "line", "cause"),
    [
        (b"", 1, "empty"),
        (b"<a>\n<b></a>", 2, "mismatch"),
        (b"<a>\n\n\xe9</a>", 3, "byte 0xE9 is not valid UTF-8"),
        (b"\n" + declared("UTF-8", "\n<a>&nbsp;</a>").encode(), 3, "nbsp"),
        (b'<!DOCTYPE a [<!ENTITY % p "">%p;]>\n<a b="&lost;"/>', 2, "lost"),
        (declared("klingon").encode(), 1, '"klingon" is not supported'),
        (declared("unicode_escape").encode(), 1, "not supported"),
        (declared("zlib").encode(), 1, "not supported"),
        (b"<a>" * 300, 1, "256 deep"),
    ],
)
def test_malformed_input(read, data, line, cause):
    with pytest.raises(XmlError, match=cause) as caught:
        read(data)
    assert caught.value.line == line


@pytest.mark.parametrize(
    "doctype",
    [
        '<!DOCTYPE a [\n<!ENTITY e SYSTEM "{}">]><a>&e;</a>',
        '<!DOCTYPE a [\n<!ENTITY % e SYSTEM "{}">%e;]><a/>',
        "<!DOCTYPE a [\n<!ENTITY % p '<!ENTITY e SYSTEM \"{}\">'>%p;]><a>&e;</a>",
        '\n<!DOCTYPE a SYSTEM "{}"><a/>',
    ],
)
def test_external_references_are_errors(read, doctype, tmp_path):
    (tmp_path / "other").write_text(" ")
    with pytest.raises(XmlError, match="is never read") as caught:
        read(doctype.format((tmp_path / "other").as_uri()))
    assert caught.value.line == 2


TENFOLD = "".join(f'<!ENTITY e{n} "{f"&e{n + 1};" * 10}">' for n in range(9)) + '<!ENTITY e9 "x">'
LONG = f'<!ENTITY e0 "{"x" * 50_000}">'


@pytest.mark.parametrize(
    ("entities", "content"),
    [
        (TENFOLD, "&e0;"),
        (LONG, "<b>&e0;</b>" * 5000),
        (LONG, '<b c="&e0;"/>' * 5000),
        ('<!ENTITY e0 "&e0;">', "&e0;"),
    ],
    ids=["nested", "repeated", "in attributes", "circular"],
)
def test_expansion_is_bounded(read, entities, content):
    with pytest.raises(XmlError, match="expand too far"):
        read(f"<!DOCTYPE a [{entities}]><a>{content}</a>")


def test_entities_add_no_depth():
    def inside(content):
        return "<a>" * 200 + content + "</a>" * 200

    with pytest.raises(XmlError, match="256 deep"):
        parse(f'<!DOCTYPE a [<!ENTITY e "{inside("")}">]>{inside("&e;")}')


def test_size_is_the_callers_limit():
    assert parse("<a/>", max_size=4).tag == "a"
    with pytest.raises(XmlError, match="limit of 3 bytes"):
        parse("<a/>", max_size=3)
