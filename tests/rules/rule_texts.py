"""Builders of rule files, and the reader of case files."""

from pathlib import Path

import pytest

from srml_pg.errors import RuleSetError
from srml_pg.rules.reader import read_definition
from srml_pg.xml.elements import SRML, XSD

CASES = Path(__file__).parent / "cases"
WORKSHOP = (CASES / "workshop.xsd").read_text(encoding="utf-8")


def cases(name):
    lines = (CASES / name).read_text(encoding="utf-8").splitlines()
    return [line.split(" ==> ") for line in lines if line and not line.startswith("# ")]


def bare(rules, root="order"):
    """A file with `rules` on line 3."""
    return (
        f'<srml-def xmlns="{SRML}" xmlns:s="{SRML}" xmlns:p="urn:p">\n'
        f'<rules-for root="{root}">\n{rules}\n</rules-for></srml-def>'
    )


def verbose(content, target="a"):
    return f'<rule-def name="{target}"><rule-instance>{content}</rule-instance></rule-def>'


def xsd(content, attributes=""):
    """A schema with `content` on line 2."""
    return f'<xs:schema xmlns:xs="{XSD}" {attributes}>\n{content}\n</xs:schema>'


def appinfo(content):
    return f"<xs:annotation><xs:appinfo>{content}</xs:appinfo></xs:annotation>"


def resolver_of(files):
    def resolve(location, base):
        if location not in files:
            raise LookupError("no such file")
        return location, files[location]

    return resolve


def refusal(text, **options):
    with pytest.raises(RuleSetError) as caught:
        read_definition(text, **options)
    return caught.value
