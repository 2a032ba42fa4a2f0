"""Links by value and through a tree, raced: two writes that are each fine alone."""

import itertools

import pytest

from tests.forms import rule
from tests.triggers.interleaving import Writer
from tests.triggers.pauses import add_pauses, overtakings

# The locks are the same with and without generated expressions, and on every server.
pytestmark = pytest.mark.parametrize("site", ["extension", "compiled"], indirect=True)

TABLES = """
CREATE COLLATION any_case (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
CREATE TABLE guest (id int PRIMARY KEY, name text COLLATE any_case); CREATE INDEX ON guest (name);
CREATE TABLE rate (code text PRIMARY KEY, most int);
CREATE TABLE stay (id int PRIMARY KEY, room int, wing int, code text, nights int4range, fee int);
CREATE TABLE folder (id int PRIMARY KEY, parent_id int REFERENCES folder, size int, quota int);
CREATE INDEX ON stay (room); CREATE INDEX ON stay (code); CREATE INDEX ON folder (parent_id)"""
START = """
DELETE FROM stay; DELETE FROM rate; DELETE FROM folder; DELETE FROM guest;
INSERT INTO rate VALUES ('a', 100);
INSERT INTO folder VALUES (1, NULL, 0, 100), (2, 1, 0, 100), (3, 2, 0, 100),
                          (4, NULL, 0, 100), (5, 4, 60, 100)"""


def stay(id, room=1, code="a", nights="[1,4)", fee=60):
    return f"INSERT INTO stay VALUES ({id}, {room}, 1, '{code}', '{nights}', {fee})"


def move(id, to):
    return f"UPDATE folder SET parent_id = {to} WHERE id = {id}"


def file_in(id, folder):
    return f"INSERT INTO folder VALUES ({id}, {folder}, 60, 100)"


WITHIN_RATE = "fee <= //rate[code = NEW.code]/most"
QUOTA = "sum(descendant::folder/size) <= quota"

# Name: the rule's table and assertion, and the two writes.
RACES = {
    "an overlap in one room": (
        "stay",
        "empty(//stay[room = NEW.room and id != NEW.id and nights && NEW.nights])",
        stay(1),
        stay(2, nights="[3,6)"),
    ),
    "an overlap, with no key to lock": (
        "stay",
        "empty(//stay[id != NEW.id and nights && NEW.nights])",
        stay(1),
        stay(2, room=2),
    ),
    "a sum under two columns": (
        "stay",
        "sum(//stay[room = NEW.room and wing = NEW.wing]/fee) <= 100",
        stay(1),
        stay(2),
    ),
    "a sum in another table": (
        "rate",
        "sum(//stay[code = NEW.code]/fee) <= most",
        stay(1),
        stay(2),
    ),
    "one value in two tables": (
        "stay",
        "empty(//rate[code = NEW.code])",
        stay(1, code="b"),
        "INSERT INTO rate VALUES ('b', 0)",
    ),
    "one name in two spellings": (
        "guest",
        "count(//guest[name = NEW.name]) = 1",
        "INSERT INTO guest VALUES (1, 'Ada')",
        "INSERT INTO guest VALUES (2, 'ADA')",
    ),
    "a lookup row changes": ("stay", WITHIN_RATE, stay(1), "UPDATE rate SET most = 50"),
    "a lookup row goes": ("stay", WITHIN_RATE, stay(1), "DELETE FROM rate"),
    "a lookup row takes another key": ("stay", WITHIN_RATE, stay(1), "UPDATE rate SET code = 'b'"),
    "a setting changes": (
        "stay",
        "fee <= //rate[code = 'a']/most",
        stay(1, code="b"),
        "UPDATE rate SET most = 50",
    ),
    "two moves close a cycle": ("folder", "not(id = ancestor::folder/id)", move(1, 5), move(4, 3)),
    "a leaf's move closes one": ("folder", "not(id = ancestor::folder/id)", move(5, 3), move(1, 5)),
    "two moves close a cycle, seen from above": (
        "folder",
        "not(id = descendant::folder/id)",
        move(1, 5),
        move(4, 3),
    ),
    "two levels under one quota": ("folder", QUOTA, file_in(8, 1), file_in(9, 3)),
    "a move and an insert under one quota": ("folder", QUOTA, move(4, 2), file_in(9, 3)),
    "an ancestor changes": (
        "folder",
        "not(size > ancestor::folder/quota)",
        file_in(9, 3),
        "UPDATE folder SET quota = 50 WHERE id = 1",
    ),
}
LOST = {"23514", "40001", "40P01"}


@pytest.fixture(params=RACES)
def writes(site, request):
    table, check, *writes = RACES[request.param]
    site.run(TABLES)
    site.load(rule(table, "raced", check=check))
    return writes


def test_the_second_writer_fails(site, writes):
    conns = [site.connect(), site.connect()]
    pairs = [("RC", "RC"), ("RR", "RR"), ("RC", "S")]
    for levels, (one, other), overlap in itertools.product(pairs, (writes, writes[::-1]), (1, 0)):
        site.run(START)
        first, second = map(Writer, (site, site), levels, conns)
        first.run(one)
        if overlap:
            second.run(other)
        assert first.commit() is None
        if not overlap:
            second.run(other)
        assert second.commit() in LOST, (levels, one, overlap)


def test_one_fails_wherever_the_other_overtakes_it(site, writes):
    add_pauses(site, "rate", "stay", "folder", "guest")
    for one, other in (writes, writes[::-1]):
        for place, ends in overtakings(site, START, one, other):
            assert None in ends and LOST.intersection(ends), (one, place, ends)
            assert site.violations() == []
