"""Runs the examples of a Markdown page through psql, and holds the page to what psql prints.

`run_page(path, site, pg_bin)` takes the page's fenced blocks in order. They share one psql
session, as the tables' owner of a `tests.forms.Site`.

sql     Sent to psql, backslash commands included.
text    Directly after an `sql` block, with only blank lines between: all that psql prints for it.
        An `sql` block without one may return rows, but must cause no error, warning or notice.
xml     A rule file, or just the children of its `srml-def`. It is put in force in the site's form,
        and named after the heading above it: "Credit limit" gives `credit_limit`. A later block
        under the same heading replaces it.

With `load_calls`, an `sql` block that starts with `SELECT srml.add_rule(` is likewise put in force
in the site's form, which may have no such function.

Other blocks are ignored, and so is one with `skip` after its language, as in "```sql skip".

In a `text` block:
- Any white space equals any other, so a long line can be wrapped.
- `...` stands for any text within one line of the output.
- Command tags (`INSERT 0 1`) and CONTEXT are left out. Row counts (`(2 rows)`) may be.
- DETAIL lines are compared if the block shows any, and so are HINT lines.
"""

import os
import re
import select
import subprocess
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from psycopg.conninfo import make_conninfo

ROOT = Path(__file__).parents[2]

_PART = re.compile(
    r"^#+ (?P<heading>[^\n]*)$"
    r"|^(?P<indent> *)```(?P<info>[^\n]*)\n(?P<text>.*?)^(?P=indent)```$"
    r"(?:\s*^(?P=indent)```text\n(?P<shown>.*?)^(?P=indent)```$)?",
    re.MULTILINE | re.DOTALL,
)
_COMPLAINT = re.compile(r"\b(ERROR|FATAL|WARNING|NOTICE):  |^invalid command ", re.MULTILINE)
_AS_XML = """
CREATE OR REPLACE FUNCTION pg_temp.as_xml(
    ruleset text, id text, root text, target text = NULL, value text = NULL, assert text = NULL,
    mode text = NULL, message text = NULL, deferred boolean = NULL, "on" text = NULL) RETURNS text
RETURN format('<rules-for root="%s"><rule%s/></rules-for>', root, (
    SELECT string_agg(format(' %s="%s"', name, replace(replace(replace(
        given, '&', '&amp;'), '<', '&lt;'), '"', '&quot;')), '')
    FROM unnest('{id,target,value,assert,mode,message,deferred,on}'::text[],
                ARRAY[id, target, value, assert, mode, message, deferred::text, "on"])
         AS attribute(name, given) WHERE given IS NOT NULL))"""
_END = b"end of block\n"
_PATIENCE_SECONDS = 60


@dataclass(frozen=True)
class Example:
    line: int
    heading: str
    language: str
    text: str
    shown: str | None


def examples_of(markdown):
    heading = "rules"
    for part in _PART.finditer(markdown):
        if part["heading"]:
            heading = part["heading"]
            continue
        language, *flags = part["info"].split() or [""]
        if language in ("sql", "xml") and "skip" not in flags:
            line = markdown.count("\n", 0, part.start()) + 1
            yield Example(line, heading, language, part["text"].strip(), part["shown"])


def rules_of(site, calls):
    """The parts of a rule file that say what these calls to `srml.add_rule` do."""
    site.run(_AS_XML)
    statements = calls.replace("srml.add_rule(", "pg_temp.as_xml(").removesuffix(";").split(";\n")
    return [site.value(statement) for statement in statements]


def run_page(path, site, pg_bin, *, load_calls=False):
    """Fails at the first block that does not do what the page says, naming its line."""
    examples = list(examples_of(path.read_text(encoding="utf-8")))
    assert examples, f"{path.name} has nothing to run"
    with psql_session(site.conn, pg_bin) as send:
        for example in examples:
            try:
                name = re.sub(r"\W+", "_", example.heading.lower())
                if example.language == "xml":
                    site.load(example.text, name=name)
                elif load_calls and example.text.startswith("SELECT srml.add_rule("):
                    if site.compiled:
                        site.load(*rules_of(site, example.text), name=name)
                    else:
                        site.run(example.text)
                else:
                    check(example.shown, send(example.text))
            except Exception as error:
                error.add_note(f"in the block at {path.name}:{example.line}")
                raise


def check(shown, printed):
    if shown is None:
        assert not _COMPLAINT.search(printed), f"the page shows nothing, but psql says:\n{printed}"
        return
    for label in ("DETAIL", "HINT"):
        if f"{label}:" not in shown:
            printed = re.sub(rf"^{label}:  .*\n", "", printed, flags=re.MULTILINE)
    words = re.sub(r"^ *\(\d+ rows?\)$", "", shown, flags=re.MULTILINE).split()
    pattern = r"\s+".join(".*".join(map(re.escape, word.split("..."))) for word in words)
    assert re.fullmatch(pattern, printed.strip()), f"the page shows:\n{shown}psql says:\n{printed}"


def psql_dsn(conn):
    """Not `conn.info.dsn`, which may have options that an older psql does not know."""
    keys = ("host", "port", "user", "dbname")
    return make_conninfo(**{key: getattr(conn.info, key) for key in keys})


@contextmanager
def psql_session(conn, pg_bin):
    """Gives a function that sends text to one psql, and returns what that printed."""
    options = ["--no-psqlrc", "--quiet", "--pset=footer=off", "--set=SHOW_CONTEXT=never"]
    process = subprocess.Popen(
        [pg_bin / "psql", *options, psql_dsn(conn)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        env={"LC_ALL": "C", "PGCLIENTENCODING": "UTF8"},
    )

    def send(text):
        # The semicolon keeps an unfinished statement from waiting, unseen, for the next block.
        process.stdin.write(text.encode() + b"\n;\n\\echo " + _END)
        process.stdin.flush()
        printed = b""
        while not printed.endswith(_END):
            ready, _, _ = select.select([process.stdout], [], [], _PATIENCE_SECONDS)
            more = ready and os.read(process.stdout.fileno(), 65536)
            assert more, f"psql has exited, or waits for a lock or a closing quote:\n{printed}"
            printed += more
        return printed.removesuffix(_END).decode()

    with process:
        try:
            yield send
        finally:
            process.kill()
