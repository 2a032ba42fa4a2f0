"""The command explain."""

from __future__ import annotations

import argparse
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from srml_pg.cli.database import Subparsers, add_command, connected
from srml_pg.cli.output import OK, printable
from srml_pg.client.installation import installation
from srml_pg.client.rulefiles import read_rules

Fields = dict[str, Any]


def register(subparsers: Subparsers) -> None:
    parser = add_command(subparsers, "explain", run_explain)
    parser.add_argument("rules", metavar="NAME|FILE", help="a stored rule set, or a rule file")
    parser.add_argument("--format", choices=("text", "mermaid"), default="text")


def run_explain(args: argparse.Namespace) -> int:
    """Show which rules a write to each table wakes, what it locks, and what it costs."""
    from srml_pg.client import explanation  # The SQL generator, which other commands can spare.

    with connected(args) as conn:
        if os.path.exists(args.rules) and not os.path.isdir(args.rules):
            file = Path(args.rules)
            tables = explanation.of_definition(conn, file.stem, read_rules(file))
        elif installation(conn) is None:
            raise ValueError(f'there is no file "{args.rules}", and srml is not installed here')
        elif conn.execute("SELECT to_regproc('srml._explain')").fetchone() == (None,):
            raise ValueError('this database has an older srml; run "srml-pg install"')
        else:
            tables = explanation.of_ruleset(conn, args.rules)
    for line in _mermaid(tables) if args.format == "mermaid" else _text(tables):
        print(printable(line))
    return OK


def _cost(*wakes: Fields) -> str:
    return "grows" if any(r["grows"] for each in wakes for r in each["reasons"]) else "flat"


def _locked(lock: Fields) -> str:
    key = ", ".join(lock["key"])
    return f"{lock['table']} by {key}" if key else f"all of {lock['table']}"


def _text(tables: list[Fields]) -> Iterator[str]:
    if not tables:
        yield "No rule or type applies to any table"
    several = len({each["ruleset"] for table in tables for each in table["wakes"]}) > 1
    for number, table in enumerate(tables):
        yield from [""] * (number > 0)
        yield f"A write to {table['table']}: {_cost(*table['wakes'])}"
        for each in table["wakes"]:
            name = f"{each['ruleset']}/{each['rule']}" if several else each["rule"]
            yield f"  wakes {name} {each['when']}"
            yield f"    {each['does']}: {_cost(each)}"
            for reason in each["reasons"]:
                yield f"    {'!' if reason['grows'] else '-'} {reason['text']}"
                yield from [f"      Remedy: {reason['remedy']}"] * bool(reason["remedy"])
        for lock in table["locks"]:
            yield f"  locks {_locked(lock)}{', shared' * lock['shared']}"
            same = " under the same key" * bool(lock["key"])
            yield f"    waits for writers of {', '.join(lock['waits_for'])}{same}"
        yield from ["  wakes no rule"] * (not table["wakes"])
        yield from ["  locks nothing more"] * (not table["locks"])


def _mermaid(tables: list[Fields]) -> Iterator[str]:
    """A correction is an arrow into its table, so what it sets off need not be drawn again."""
    nodes: dict[str, str] = {}
    arrows: dict[str, None] = {}

    def node(shape: str, *lines: str) -> str:
        return nodes.setdefault(shape.format("<br>".join(map(_escaped, lines))), f"n{len(nodes)}")

    places = {t["table"]: node('[("{}")]', t["table"]) for t in tables}
    rules: dict[tuple[str, str], str] = {}
    for table in tables:
        place = places[table["table"]]
        for each in (each for each in table["wakes"] if each["direct"]):
            key = each["ruleset"], each["rule"]
            rule = rules.setdefault(key, node('["{}"]', "/".join(key), each["does"]))
            arrows[f"{place} {'==>|grows|' if _cost(each) == 'grows' else '-->|flat|'} {rule}"] = (
                None
            )
            if each["writes"]:
                arrows[f"{rule} --o {places[each['writes']]}"] = None
        for lock in table["locks"]:
            held = node('(["{}"])', f"lock on {_locked(lock)}")
            arrows[f"{place} -.->|{'shares' if lock['shared'] else 'takes'}| {held}"] = None
    yield "flowchart LR"
    yield from (f"  {name}{shape}" for shape, name in nodes.items())
    yield from (f"  {arrow}" for arrow in arrows)


def _escaped(text: str) -> str:
    """Mermaid reads quotes, HTML and Markdown in a label, and `#N;` as any character."""
    return re.sub(r"[^A-Za-z0-9 .,/_]|(?<![A-Za-z0-9])_", lambda c: f"#{ord(c[0])};", text)
