"""How a column's value is read, and how any value is spelled."""

from __future__ import annotations

from dataclasses import replace

from srml_pg.engine.kinds import Kind, ValueType
from srml_pg.engine.values import spell
from srml_pg.plan.quoting import literal
from srml_pg.plan.tables import Column
from srml_pg.sqlgen.logic import by_code_point, infix, pick
from srml_pg.sqlgen.number_ranges import UNBOUNDED, Size
from srml_pg.sqlgen.terms import TEXTS, Term

_WHOLE = {"int2": 2**15, "int4": 2**31, "int8": 2**63}
_FLOATS = {32: (10**39, 54), 64: (10**309, 341)}
"""The limit and the most decimal places of a float's shortest spelling."""

_ZONED = r"\1Z\2"
UTC = "'0'::interval"
"""Not the name UTC: PostgreSQL 18 reads that by the writer's zone, which may define it anew."""

_BLANK = r"[ \t\r\n]"


def read(column: Column, ref: str, text_function: str) -> Term:
    """The value that rules see in `column`, to which `ref` refers."""
    term = Term(column.type.kind, ref, nulls=(null_probe(column, ref),), source=(column, ref))
    if term.kind is Kind.NUMBER:
        if column.type.float_bits:
            term = replace(term, sql=f"{text_function}({ref})::numeric")
        elif column.base not in (*_WHOLE, "numeric"):
            term = replace(term, sql=f"{ref}::numeric")
        return replace(term, size=_size(column.base, column.type))
    if term.kind not in TEXTS:
        return term
    if column.opaque:
        sql = pick(term.present, f"{text_function}({ref})")
    elif column.type.labels is not None:
        sql = pick(term.present, f"concat({ref})")  # A cast could run a user's function.
    else:
        sql = ref if column.base in ("text", "varchar") else f"{ref}::text"
    collated = column.collation or column.base == "name"
    return replace(term, sql=by_code_point(sql) if collated else sql)


def null_probe(column: Column, ref: str) -> str:
    """Something that IS NULL exactly when the column is: a composite of NULLs is not."""
    return pick(infix(f"num_nulls({ref})", "=", "0"), "true") if column.opaque else ref


def _size(base: str, stored: ValueType) -> Size:
    if base in _WHOLE:
        return Size(_WHOLE[base], type=base)
    if stored.float_bits:
        return Size(*_FLOATS[stored.float_bits], nan=True, infinite=True)
    if base == "money":
        return Size(2**63, 10)  # The number of places depends on lc_monetary.
    if stored.precision is None:
        return UNBOUNDED
    scale = stored.scale or 0
    return Size(10 ** max(stored.precision - scale, 0), max(scale, 0), nan=True)


def in_utc(term: Term) -> str:
    """A moment as a date or a timestamp without zone."""
    return f"timezone({UTC}, {term.sql})" if term.kind is Kind.TIMESTAMPTZ else term.sql


def text_of(term: Term) -> str:
    """The evaluator's spelling of `term`; NULL where it is absent."""
    if term.never:
        return "NULL::text"
    if term.constant is not None:
        return literal(spell(term.constant))
    if term.kind in TEXTS:
        return term.sql
    if term.kind is Kind.NUMBER and not term.size.whole:
        return f"trim_scale({term.sql})::text"
    if term.kind in (Kind.NUMBER, Kind.BOOLEAN, Kind.UUID, Kind.TIME):
        return f"{term.sql}::text"
    # JSON is the one output format that ignores DateStyle.
    text = infix(f"to_jsonb({in_utc(term)})", "#>>", "'{}'")
    if term.kind is Kind.TIMESTAMPTZ:
        return f"regexp_replace({text}, '([0-9])( BC|)$', {literal(_ZONED)})"
    return text


def normalized(text: str, mode: str = "collapse") -> str:
    """Text after XSD's white space facet: `preserve`, `replace` or `collapse`."""
    if mode == "collapse":
        return f"btrim(regexp_replace({text}, {literal(_BLANK + '+')}, ' ', 'g'), ' ')"
    return text if mode == "preserve" else f"regexp_replace({text}, {literal(_BLANK)}, ' ', 'g')"


def spelled(column: Column, ref: str, text_function: str) -> str:
    """Text SQL for the evaluator's spelling of a column's value; NULL for NULL."""
    return text_of(read(column, ref, text_function))


def image(column: Column, ref: str, text_function: str) -> str:
    """Text SQL that `engine.values.parse` reads back as the value that rules see.

    It is the same under any setting, and runs no user-defined cast.
    """
    term = read(column, ref, text_function)
    if column.type.float_bits:
        return f"{text_function}({ref})"
    return f"{term.sql}::text" if term.kind is Kind.NUMBER else text_of(term)


def comparable(column: Column, ref: str, text_function: str) -> str:
    """A hashable and sortable expression that differs whenever the value that rules see does."""
    if column.type.float_bits:
        return f"float8send({ref})"
    if column.base == "numeric" and column.type.precision is None:
        return f"numeric_send({ref})"  # A call to PostgreSQL can tell 10 from 10.0, and 0 from -0.
    if column.base == "bpchar" and column.type.length is None:
        # A call can also count its trailing blanks.
        return by_code_point(f"concat(octet_length({ref}), ' ', {ref}::text)")
    return read(column, ref, text_function).sql
