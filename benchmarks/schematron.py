"""A Schematron schema beside Saxon, which runs the XSLT that the schema's publisher made of it.

    python -m benchmarks.schematron RULES.sch RULES.xslt DOC...
    python -m benchmarks.schematron RULES.sch RULES.xslt DOC --lines InvoiceLine 1000

Each side has loaded its rules and checked the documents once before it is timed. Both read and
parse each file. Times are CPU seconds: the median of runs in which the sides take turns.
"""

from __future__ import annotations

import argparse
import tempfile
from copy import deepcopy
from itertools import cycle, islice
from pathlib import Path

from lxml import etree
from saxonche import PySaxonProcessor

from benchmarks.documents import in_turns
from srml_pg import RuleSet


def lengthened(path: Path, name: str, count: int) -> bytes:
    """The document, with its elements of one local name repeated until there are `count`."""
    tree = etree.parse(path)
    lines = list(tree.iter(f"{{*}}{name}"))
    for line in islice(cycle(lines), max(count - len(lines), 0)):
        lines[-1].addnext(deepcopy(line))
    return etree.tostring(tree)


def findings(svrl: str) -> list[tuple[str, ...]]:
    entries = etree.fromstring(svrl.encode()).iter("{*}failed-assert", "{*}successful-report")
    return [(e.get("id"), e.get("flag"), *e.findtext("{*}text").split()) for e in entries]


def run(schema: Path, stylesheet: Path, documents: list[Path], runs: int) -> dict[str, float]:
    rules, saxon = RuleSet.from_file(schema), PySaxonProcessor(license=False)
    compiled = saxon.new_xslt30_processor().compile_stylesheet(stylesheet_file=str(stylesheet))

    def theirs(path: Path) -> str:
        return compiled.transform_to_string(source_file=str(path))

    for path in documents:
        if findings(rules.validate(path, svrl=True).svrl) != findings(theirs(path)):
            raise AssertionError(f"the sides disagree on {path}")
    sides = {
        "srml-pg": lambda: list(map(rules.validate, documents)),
        "Saxon": lambda: list(map(theirs, documents)),
    }
    seconds = in_turns(sides, runs)
    return {**seconds, "ratio": seconds["srml-pg"] / seconds["Saxon"]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("schema", type=Path)
    parser.add_argument("stylesheet", type=Path)
    parser.add_argument("documents", type=Path, nargs="+")
    parser.add_argument("--lines", nargs=2, metavar=("NAME", "COUNT"), help="lengthen the first")
    parser.add_argument("--runs", type=int, default=7)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as directory:
        documents = args.documents
        if args.lines:
            documents = [Path(directory, "long.xml")]
            documents[0].write_bytes(
                lengthened(args.documents[0], args.lines[0], int(args.lines[1]))
            )
        figures = run(args.schema, args.stylesheet, documents, args.runs)
    print("; ".join(f"{name} {value:.3f}" for name, value in figures.items()))


if __name__ == "__main__":
    main()
