"""Rules as one line of text."""

from __future__ import annotations

from srml_pg.expressions import tree
from srml_pg.expressions.printer import show, show_for
from srml_pg.rules.model import Rule

EVENTS = ("insert", "update", "delete")


def show_rule(rule: Rule) -> str:
    """One line for people, such as `invoice: total := sum(line/amount) [deferred]`.

    `:=` marks a rule that corrects, and `=` one that only validates.
    """
    if rule.asserts or rule.target is None:
        claims = [f"assert {show_for(rule.instances[0].expr, rule.target)}"]
    else:
        start = f"{show(rule.target)} {':=' if rule.corrects else '='} "
        claims = [start + show_for(each.expr, rule.target) for each in rule.instances]
    notes = [f"on {' '.join(event for event in EVENTS if event in rule.on)}"] if rule.on else []
    notes += ["deferred"] if rule.deferred else []
    notes += ["warning"] if rule.severity == "warning" else []
    line = f"{show_root(rule.root)}: " + ("; or " if rule.match_any else "; and ").join(claims)
    line += f" [{', '.join(notes)}]" if notes else ""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in line)


def show_root(root: tree.NameTest) -> str:
    """The `root` of a `rules-for`, as it was written."""
    return f"{root.prefix}:{root.local}" if root.prefix else root.local or "*"
