"""A cart's rules on a long document, beside lxml.isoschematron with equivalent assertions.

    python -m benchmarks.documents            # the comparison, and how the time grows
    python -m benchmarks.documents --stream   # the memory that --stream needs for 1 GB

Both sides start from the same bytes, parse them, apply the same XSD and then their rules. Times
are CPU seconds: the median of runs in which the sides take turns.
"""

from __future__ import annotations

import argparse
import gc
import os
import random
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from decimal import Decimal
from functools import partial
from pathlib import Path

from lxml import etree, isoschematron

from srml_pg import RuleSet

BOOK_RULES = """
  <rules-for root="book">
    <rule id="discount" target="discount" value="if (author = 'Author 7') then 20 else discount"/>
    <rule id="tax" mode="correct" target="tax" value="if (@cover = 'digital') then 0 else tax"/>
    <rule id="total" target="total"
          value="qty * price * (1 - discount div 100) * (1 + tax div 100)"/>
  </rules-for>"""
CART_RULE = """
  <rules-for root="cart">
    <rule id="bulk" mode="correct" target="@hasDiscount" value="count(book) > 2"/>
  </rules-for>"""
SUM_RULE = """
  <rules-for root="book">
    <rule id="share" assert="total * 2 &lt; sum(../book/total)"/>
  </rules-for>"""

XSD = r"""<xs:schema xmlns:xs="http://www.w3.org/2001/XMLSchema">
  <xs:annotation><xs:appinfo>
    <srml-def xmlns="http://www.sed.inf.u-szeged.hu/SRMLSchema">RULES</srml-def>
  </xs:appinfo></xs:annotation>
  <xs:element name="cart"><xs:complexType>
    <xs:sequence><xs:element ref="book" maxOccurs="unbounded"/></xs:sequence>
    <xs:attribute name="hasDiscount" type="xs:boolean"/>
  </xs:complexType></xs:element>
  <xs:element name="book"><xs:complexType>
    <xs:sequence>
      <xs:element name="author" type="xs:string"/>
      <xs:element name="title" type="xs:string"/>
      <xs:element name="isbn"><xs:simpleType><xs:restriction base="xs:string">
        <xs:pattern value="\d-\d{3}-\d{5}-\d"/>
      </xs:restriction></xs:simpleType></xs:element>
      <xs:element name="qty" type="xs:integer"/>
      <xs:element name="price" type="xs:decimal"/>
      <xs:element name="discount" type="xs:integer"/>
      <xs:element name="tax" type="xs:integer"/>
      <xs:element name="total" type="xs:decimal"/>
      <xs:element name="region" type="xs:integer"/>
    </xs:sequence>
    <xs:attribute name="cover"><xs:simpleType><xs:restriction base="xs:string">
      <xs:enumeration value="digital"/><xs:enumeration value="paperback"/>
    </xs:restriction></xs:simpleType></xs:attribute>
  </xs:complexType></xs:element>
</xs:schema>"""

# XPath 1.0 computes in binary floats, so the total needs a tolerance there.
SCHEMATRON = """<schema xmlns="http://purl.oclc.org/dsdl/schematron"><pattern>
  <rule context="cart">
    <assert id="bulk" test="(@hasDiscount = 'true') = (count(book) > 2)">bulk</assert>
  </rule>
  <rule context="book">
    <let name="gap" value="total - qty * price * (1 - discount div 100) * (1 + tax div 100)"/>
    <assert id="discount" test="author != 'Author 7' or discount = 20">discount</assert>
    <assert id="tax" test="@cover != 'digital' or tax = 0">tax</assert>
    <assert id="total" test="$gap * $gap &lt; 0.000000000001">total</assert>
  </rule>
</pattern></schema>"""

BOOK = """  <book cover="{}">
    <author>Author {}</author>
    <title>Title {}</title>
    <isbn>1-{:03}-{:05}-1</isbn>
    <qty>{}</qty>
    <price>{}</price>
    <discount>{}</discount>
    <tax>{}</tax>
    <total>{}</total>
    <region>{}</region>
  </book>
"""
OPENING, CLOSING = '<cart hasDiscount="true">\n', "</cart>\n"
WRONG_EVERY = 1000

Verdicts = list[tuple[str, str]]


def books(count: int, *, distinct: bool, valid: bool) -> Iterator[str]:
    """Every book has its own ISBN. With `distinct`, it has its own author and price as well.

    Otherwise they come from 1,000 authors and 100 prices. Unless the books are to be `valid`, one
    total in WRONG_EVERY is wrong.
    """
    pick = random.Random(1)
    for number in range(count):
        author = number if distinct else pick.randrange(1000)
        price = Decimal(499 + (number if distinct else 50 * pick.randrange(100))) / 100
        cover, tax = pick.choice((("digital", 0), ("paperback", 7), ("paperback", 25)))
        qty, discount = pick.randint(1, 5), 20 if author == 7 else pick.choice((0, 5, 10))
        total = qty * price * (100 - discount) * (100 + tax) / 10000
        total += not valid and number % WRONG_EVERY == 9
        isbn = divmod(number, 100_000)
        yield BOOK.format(cover, author, number, *isbn, qty, price, discount, tax, total, qty % 3)


def cart(count: int, *, distinct: bool, valid: bool = False) -> bytes:
    return "".join((OPENING, *books(count, distinct=distinct, valid=valid), CLOSING)).encode()


def ours(rules: RuleSet, document: bytes) -> Verdicts:
    result = rules.validate(document)
    return sorted(
        (f.rule, f.path.rpartition("/")[0]) for f in result.violations + result.corrections
    )


def theirs(xsd: etree.XMLSchema, rules: isoschematron.Schematron, document: bytes) -> Verdicts:
    root = etree.fromstring(document)
    xsd.assertValid(root)
    rules.validate(root)
    failed = rules.validation_report.iter("{*}failed-assert")
    return sorted((each.get("id"), each.get("location")) for each in failed)


def in_turns(sides: dict[str, Callable[[], Verdicts]], runs: int) -> dict[str, float]:
    times: dict[str, list[float]] = {name: [] for name in sides}
    for _ in range(runs):
        for name, side in sides.items():
            gc.collect()
            start = time.process_time()
            side()
            times[name].append(time.process_time() - start)
    return {name: statistics.median(seconds) for name, seconds in times.items()}


def run(count: int = 100_000, runs: int = 5) -> dict[str, dict[str, float]]:
    """For each workload, the seconds of two sides and their ratio."""
    rules = RuleSet.from_string(XSD.replace("RULES", CART_RULE + BOOK_RULES))
    with_sum = RuleSet.from_string(XSD.replace("RULES", CART_RULE + BOOK_RULES + SUM_RULE))
    xsd = etree.XMLSchema(etree.fromstring(XSD.replace("RULES", "")))
    schematron = isoschematron.Schematron(etree.fromstring(SCHEMATRON), store_report=True)
    figures = {}
    for name, distinct, valid, comment in (
        ("valid, with 100 prices and 1,000 authors", False, True, b""),
        ("valid, with no two books alike", True, True, b""),
        ("the same, with a comment", True, True, b"<!-- checked -->"),
        ("one total in 1,000 wrong", True, False, b""),
    ):
        document = cart(count, distinct=distinct, valid=valid)
        document = document.replace(b"</book>", comment + b"</book>", 1)
        sides = {
            "srml-pg": partial(ours, rules, document),
            "isoschematron": partial(theirs, xsd, schematron, document),
        }
        found, expected = (side() for side in sides.values())
        if found != expected or bool(found) == valid:
            raise AssertionError(f"the sides disagree: {found[:3]} and {expected[:3]}")
        figures[name] = in_turns(sides, runs)
    documents = {f"{size:,} books": cart(size, distinct=True) for size in (count, count // 10)}
    for name, each in (("growth", rules), ("growth, each book reading a sum", with_sum)):
        figures[name] = in_turns({n: partial(ours, each, d) for n, d in documents.items()}, runs)
    for figure in figures.values():
        first, second = figure.values()
        figure["ratio"] = first / second
    return figures


def run_stream(size: int = 1 << 30) -> dict[str, float]:
    """The peak memory and the time of `srml-pg validate --stream` on a file of `size` bytes."""
    with tempfile.TemporaryDirectory() as directory:
        rules, document = Path(directory, "rules.xsd"), Path(directory, "cart.xml")
        rules.write_text(XSD.replace("RULES", BOOK_RULES))
        count = 0
        with document.open("w") as file:
            written = file.write(OPENING)
            for book in books(size, distinct=False, valid=False):
                written, count = written + file.write(book), count + 1
                if written >= size:
                    break
            file.write(CLOSING)
        command = [sys.executable, "-m", "srml_pg", "validate", "--stream", "--rules"]
        with subprocess.Popen([*command, rules, document], stdout=subprocess.PIPE) as child:
            assert child.stdout
            found, peak = 0, 0.0
            for line in child.stdout:
                found += b"(total at " in line
                # Not ru_maxrss, which would include this process's own memory at the fork.
                status = Path(f"/proc/{child.pid}/status").read_text()
                if most := re.search(r"VmHWM:\s+(\d+)", status):
                    peak = int(most[1]) / 1024
            usage = os.wait4(child.pid, 0)[2]
    if found != len(range(9, count, WRONG_EVERY)):
        raise AssertionError(f"{found} violations were found among {count} books")
    return {"file, MB": size / (1 << 20), "peak, MB": peak, "seconds": usage.ru_utime}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--stream", action="store_true")
    figures = {"--stream": run_stream()} if parser.parse_args().stream else run()
    for name, figure in figures.items():
        print(f"{name}: " + "; ".join(f"{side} {value:.2f}" for side, value in figure.items()))


if __name__ == "__main__":
    main()
