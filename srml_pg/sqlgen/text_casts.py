"""Text read as a value of another kind, as `engine.values.parse` reads it."""

from __future__ import annotations

from srml_pg.engine.kinds import Kind, mismatch
from srml_pg.engine.values import parse, try_number
from srml_pg.plan.quoting import literal
from srml_pg.sqlgen.columns import UTC
from srml_pg.sqlgen.error_guards import LONG_TEXT, UNUSUAL_MOMENT, fault, in_order
from srml_pg.sqlgen.logic import FALSE, TRUE, all_of, infix, pick
from srml_pg.sqlgen.number_ranges import SURE_DIGITS, Size
from srml_pg.sqlgen.terms import Term, folded

BLANKS = literal(" \t\r\n").replace("\t", "\\t")


NUMBER = r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]{1,3})?"
PARSED = Size(10 ** (SURE_DIGITS + 999), SURE_DIGITS + 999)

_UUID = "[0-9a-fA-F]{8}(?:-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}"

# The usual forms, which PostgreSQL reads alike under any setting.
_FOURS = "(?:0[48]|[2468][048]|[13579][26])"
_DAY = (
    "(?:(?!0000)[0-9]{4}-(?:(?:0[1-9]|1[0-2])-(?:0[1-9]|1[0-9]|2[0-8])"
    f"|(?:0[13-9]|1[0-2])-(?:29|30)|(?:0[13578]|1[02])-31)|(?:[0-9]{{2}}{_FOURS}|{_FOURS}00)-02-29)"
)
_CLOCK = r"(?:[01][0-9]|2[0-3]):[0-5][0-9](?::[0-5][0-9](?:\.[0-9]{1,6})?)?"
_ZONE = "(?:Z|[+-](?:0[0-9]|1[0-5])(?::[0-5][0-9])?)"
_USUAL = {
    Kind.DATE: f"{_DAY}{_ZONE}?",
    Kind.TIMESTAMP: f"{_DAY}(?:[T ]{_CLOCK})?{_ZONE}?",
    Kind.TIME: f"{_CLOCK}{_ZONE}?",
}
# Every other text that the evaluator might read has one of these in it.
_UNUSUAL = r"infinity|BC|^-[0-9]|[0-9]{5}|24:00|[+-][0-9]{2}:[0-9]{2}:[0-9]{2}$"


def parsed(term: Term, kind: Kind, when: str = TRUE) -> Term:
    """A text as a value of `kind`. A text that is none is a fault under `when`.

    The result's SQL is safe on its own, and NULL for such a text.
    """
    if isinstance(term.constant, str):
        text = term.constant
        return folded(lambda: parse(text, kind), when)
    text = f"btrim({term.sql}, {BLANKS})"
    unsure, why, size = FALSE, "", Size()
    if kind is Kind.NUMBER:
        form, value, size = NUMBER, f"{text}::numeric", PARSED
        unsure, why = infix(f"octet_length({text})", ">", str(SURE_DIGITS)), LONG_TEXT
        value = pick(unsure, "NULL", value)
    elif kind is Kind.BOOLEAN:
        form, value = "true|false|1|0", f"{text}::bool"
    elif kind is Kind.UUID:
        form, value = _UUID, f"{text}::uuid"
    else:
        form = _USUAL.get(kind, _USUAL[Kind.TIMESTAMP])
        value = _moment(text, kind)
    good, bad = (infix(text, op, literal(f"^(?:{form})$")) for op in ("~", "!~"))
    if kind is Kind.NUMBER:
        unsure = all_of(unsure, good)
    elif kind not in (Kind.BOOLEAN, Kind.UUID):
        unsure, why = all_of(bad, infix(text, "~", literal(_UNUSUAL))), UNUSUAL_MOMENT
    faults = in_order(
        fault(all_of(unsure, when), why, guards=False),
        fault(all_of(bad, when), mismatch(Kind.TEXT, kind), guards=False),
    )
    return Term(kind, pick(good, value), faults, nulls=term.nulls, size=size)


def is_number(term: Term) -> str:
    """Whether a text that is present spells a number."""
    if isinstance(term.constant, str):
        return FALSE if try_number(term.constant) is None else TRUE
    return infix(f"btrim({term.sql}, {BLANKS})", "~", literal(f"^(?:{NUMBER})$"))


def _moment(text: str, kind: Kind) -> str:
    day = f"substr({text}, 1, 10)"
    if kind is Kind.DATE:
        return f"{day}::date"
    clock = f"substring({text}, {literal(f'(?:^|[T ])({_CLOCK})')})"
    skipped = "^" if kind is Kind.TIME else "^.{10}"
    zone = f"COALESCE(substring({text}, {literal(skipped + '[^+-]*([+-].*)$')}), '+00')"
    if kind is Kind.TIME:
        return f"timezone({UTC}, {infix(clock, '||', zone)}::timetz)::time"
    whole = f"concat({day}, ' ', COALESCE({clock}, '00:00'), {zone})::timestamptz"
    return whole if kind is Kind.TIMESTAMPTZ else f"timezone({UTC}, {whole})"
