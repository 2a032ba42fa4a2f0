"""An ISO Schematron schema to its model. What is not supported is refused, by name and line."""

from __future__ import annotations

import re
from collections import ChainMap, Counter
from collections.abc import Iterable, Iterator, Mapping, MutableMapping
from copy import deepcopy
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter

from lxml import etree

from srml_pg.errors import RuleSetError, did_you_mean
from srml_pg.expressions import match_patterns, tree
from srml_pg.expressions.tree import Call, Expr, Message
from srml_pg.expressions.xpath_parser import StaticContext, parse_xpath
from srml_pg.expressions.xpath_signatures import FUNCTIONS
from srml_pg.expressions.xpath_tree import Cast, Global
from srml_pg.rules import grammar
from srml_pg.rules.model import Rule
from srml_pg.rules.rule_elements import read_rule
from srml_pg.rules.rule_ids import with_ids
from srml_pg.rules.schematron_model import Assertion, Context, Note, Pattern, Phase, Schematron
from srml_pg.rules.schematron_parts import Budget, Part
from srml_pg.xml.elements import XML_NAMESPACE, XSD, children, prefixes, text_of
from srml_pg.xsd.includes import Files

BINDINGS = {
    **dict.fromkeys(("xslt", "xslt1", "xslt1.1", "exslt", "xpath", "xpath1"), 1),
    **dict.fromkeys(("xslt2", "xpath2"), 2),
    **dict.fromkeys(("xslt3", "xpath3", "xpath31"), 3),
}
"""The version of XPath that each `queryBinding` stands for."""

MILD = ("warning", "warn", "caution", "info", "information", "informational", "hint", "note")
GRAVE = ("error", "fatal", "critical", "severe")
"""The flags and roles that say how severe a failure is. With neither, it is an error."""

_VARIABLES = ("let", "xsl:variable", "xsl:param")

Variables = Mapping[str, Expr]


def read_schematron(files: Files) -> tuple[Schematron, tuple[Rule, ...]]:
    """The schema, and the SRML rules inside it. Raises RuleSetError."""
    reader = _Reader(Part(files.main.root, files.main, Budget(files)))
    return reader.schema(), tuple(reader.rules.values())


def _of_kind(parts: list[Part], *kinds: str) -> list[Part]:
    return [part for part in parts if part.kind in kinds]


def _by_id(parts: Iterable[Part]) -> dict[str, Part]:
    """Of two with one id, one would be passed over."""
    found: dict[str, Part] = {}
    for part in parts:
        if found.setdefault(name := part.need("id"), part).element is not part.element:
            raise part.refusal(f'the {part.kind} "{name}" is defined twice')
    return found


def _abstract(parts: list[Part], kind: str) -> dict[str, Part]:
    return _by_id(part for part in _of_kind(parts, kind) if part.get("abstract") == "true")


def _title(parts: list[Part]) -> str | None:
    titles = (part.element.itertext() for part in _of_kind(parts, "title"))
    return next((" ".join("".join(texts).split()) for texts in titles), None)


class _Reader:
    def __init__(self, top: Part) -> None:
        self.top = top
        binding = (top.get("queryBinding") or "xslt").lower()
        if binding not in BINDINGS:
            advice = did_you_mean(binding, BINDINGS)
            raise top.refusal(f'the queryBinding "{binding}" is not supported{advice}')
        self.version = BINDINGS[binding]
        top.check_attributes()
        self.parts = list(top.parts())
        self.declared: dict[str, str] = {}
        for ns in self.all("ns"):
            prefix, uri = ns.need("prefix"), ns.get("uri") or ""
            if self.declared.setdefault(prefix, uri) != uri:
                raise ns.refusal(f'the prefix "{prefix}" is given two namespaces')
        self.namespaces = {"xs": XSD, "fn": FUNCTIONS, **prefixes(top.element), **self.declared}
        self.namespaces["xml"] = XML_NAMESPACE
        self.definitions: dict[str, Expr] = {}
        self.lets: dict[str, Part] = {}
        self.documents: dict[str, etree._Element] = {}
        self.key_names = {part.need("name") for part in self.all("xsl:key")}
        self.notes = {
            (note.kind, note.need("id")): note
            for holder in self.all("diagnostics", "properties")
            for note in holder.parts()
        }
        self.abstract_rules: dict[str, Part] = {}
        self.ids: Counter[str] = Counter()
        self.rules: dict[str, Rule] = {}

    def all(self, *kinds: str) -> list[Part]:
        return _of_kind(self.parts, *kinds)

    def schema(self) -> Schematron:
        bodies = list(self.pattern_bodies())
        phase_bodies = {
            name: list(part.parts()) for name, part in _by_id(self.all("phase")).items()
        }
        for holder in self.all("rules", "pattern"):
            body = list(holder.parts())
            self.abstract_rules |= _abstract(body, "rule")
            for rule in _of_kind(body, "rule"):
                if rule.get("context") and (
                    rule.get("abstract") == "true" or holder.kind == "rules"
                ):
                    raise rule.refusal(
                        "an abstract rule has no context: it runs where it is extended"
                    )
        # As in the reference implementation, a pattern's variables can be read from the others.
        # A phase's take the place of the schema's, so they share their names.
        own = [self.names(body, f"#{n}") for n, (_, body) in enumerate(bodies)]
        outer = self.names(self.parts, "")
        for body in phase_bodies.values():
            outer |= self.names(body, "")
        everywhere = ChainMap(outer, *own)
        self.definitions |= self.values(self.parts, outer, everywhere)
        scopes = [everywhere.new_child(names) for names in own]
        for (_, body), names, scope in zip(bodies, own, scopes, strict=True):
            self.definitions |= self.values(body, names, scope)
        patterns = [self.pattern(*each, scope) for each, scope in zip(bodies, scopes, strict=True)]
        phases = {
            name: Phase(self.active(body, patterns), self.values(body, outer, everywhere))
            for name, body in phase_bodies.items()
        }
        # As in the reference implementation, what only one phase defines also serves the others.
        counts = Counter(name for phase in phases.values() for name in phase.definitions)
        sole = (
            p for phase in phases.values() for p in phase.definitions.items() if counts[p[0]] == 1
        )
        self.definitions = dict(sole) | self.definitions
        keys: dict[str, list[tuple[Expr, Expr]]] = {name: [] for name in self.key_names}
        for key in self.all("xsl:key"):
            use = self.expression(key, "use", everywhere)
            keys[key.need("name")].append((self.match_pattern(key, "match", everywhere), use))
        for phase in (Phase(frozenset(), {}), *phases.values()):
            self.refuse_circles({**self.definitions, **phase.definitions})
        found = Schematron(
            *(_title(self.parts), self.version, self.declared, tuple(patterns), self.definitions),
            *(keys, self.documents, phases, self.top.get("defaultPhase"), self.top.source.name),
        )
        with self.top.located():
            found.phase_name(None)
        return found

    def pattern_bodies(self) -> Iterator[tuple[Part, list[Part]]]:
        """Each pattern that runs, with its content or that of the abstract pattern that it is."""
        patterns = self.all("pattern")
        abstract = _abstract(patterns, "pattern")
        for pattern in (p for p in patterns if p.get("abstract") != "true"):
            body = list(pattern.parts())
            if name := pattern.get("is-a"):
                if name not in abstract:
                    advice = did_you_mean(name, abstract)
                    raise pattern.refusal(f'there is no abstract pattern "{name}"{advice}')
                values = {
                    p.need("name"): p.element.get("value", "") for p in _of_kind(body, "param")
                }
                body += replace(abstract[name], parameters=values).parts()
            elif _of_kind(body, "param"):
                raise pattern.refusal('a <pattern> with parameters needs the attribute "is-a"')
            yield pattern, body

    def names(self, body: list[Part], suffix: str) -> dict[str, Expr]:
        names: dict[str, Expr] = {}
        for let in _of_kind(body, *_VARIABLES):
            if (name := let.need("name")) in names:
                raise let.refusal(f'the variable "${name}" is defined twice')
            names[name] = Global(name + suffix)
        return names

    def values(self, body: list[Part], names: Variables, scope: Variables) -> dict[str, Expr]:
        found = {}
        for let in _of_kind(body, *_VARIABLES):
            variable = names[let.need("name")]
            assert isinstance(variable, Global)
            self.lets[variable.name] = let
            found[variable.name] = self.value(let, scope)
        return found

    def value(self, let: Part, scope: Variables) -> Expr:
        name = "value" if let.kind == "let" else "select"
        if name in let.element.attrib:
            return self.expression(let, name, scope)
        inside, text = children(let.element), text_of(let.element)
        if not inside:
            return Cast("cast", tree.Literal(text), "untypedAtomic", "")
        if inside[1:] or text.strip() or any(let.inner(e).kind for e in inside[0].iter("*")):
            raise let.refusal(f"<{let.kind}> may hold text, or one element of plain data")
        key, root = f"#content{len(self.documents)}", deepcopy(inside[0])
        for element in root.iter():  # As in a stylesheet, white space alone is only layout.
            element.tail = element.tail if (element.tail or "").strip() else None
            if isinstance(element.tag, str) and not (element.text or "").strip():
                element.text = None
        self.documents[key] = root
        return Global(key)

    def refuse_circles(self, definitions: Mapping[str, Expr]) -> None:
        reads = {
            name: {part.name for part in tree.walk(value) if isinstance(part, Global)}
            for name, value in definitions.items()
        }
        try:
            TopologicalSorter(reads).prepare()
        except CycleError as error:
            name = error.args[1][0].partition("#")[0]
            raise self.lets[error.args[1][0]].refusal(
                f'the variable "${name}" is defined in terms of itself'
            ) from None

    def active(self, body: list[Part], patterns: list[Pattern]) -> frozenset[str]:
        known = {pattern.id for pattern in patterns if pattern.id}
        for active in _of_kind(body, "active"):
            if (name := active.need("pattern")) not in known:
                raise active.refusal(f'there is no pattern "{name}"{did_you_mean(name, known)}')
        return frozenset(active.need("pattern") for active in _of_kind(body, "active"))

    def pattern(self, pattern: Part, body: list[Part], scope: Variables) -> Pattern:
        abstract = ChainMap(_abstract(body, "rule"), self.abstract_rules)
        rules = [rule for rule in _of_kind(body, "rule") if rule.get("abstract") != "true"]
        contexts = tuple(self.context(rule, pattern, abstract, scope) for rule in rules)
        return Pattern(pattern.get("id"), _title(body) or pattern.get("name"), contexts)

    def extended(self, rule: Part, abstract: Mapping[str, Part]) -> Iterator[Part]:
        for part in rule.parts():
            if part.kind != "extends":
                yield part
            elif (name := part.need("rule")) in abstract:
                yield from self.extended(part.leading_to(abstract[name]), abstract)
            else:
                advice = did_you_mean(name, abstract)
                raise part.refusal(f'there is no abstract rule "{name}"{advice}')

    def context(
        self, rule: Part, pattern: Part, abstract: Mapping[str, Part], outer: Variables
    ) -> Context:
        match = self.match_pattern(rule, "context", outer)
        own: MutableMapping[str, Expr] = {}
        scope = ChainMap(own, outer)  # type: ignore[arg-type]
        values, assertions, rules = [], [], []
        for part in self.extended(rule, abstract):
            if part.kind in _VARIABLES:
                if self.version == 1 and (name := part.need("name")) in own:  # XSLT 2 allows it.
                    raise part.refusal(f'the variable "${name}" is defined twice')
                unique = f"{part.need('name')}#r{len(self.definitions)}"
                self.definitions[unique] = self.value(part, scope)
                values.append(self.definitions[unique])
                own[part.need("name")] = tree.Variable(unique)
            elif part.kind in ("assert", "report"):
                assertions.append(self.assertion(part, rule, pattern, scope))
            elif part.kind in ("srml:rule", "srml:rule-def"):
                if not match_patterns.selects_elements(match):
                    raise part.refusal("an SRML rule needs a context that matches only elements")
                rules.append(self.srml_rule(part, rule.need("context")).id)
        written = rule.written("context", "id", "flag", "role")
        line, source = rule.element.sourceline, rule.source.name
        return Context(match, tuple(values), tuple(assertions), tuple(rules), written, line, source)

    def match_pattern(self, part: Part, name: str, scope: Variables) -> Expr:
        def vet(predicate: Expr, last: bool) -> Expr:
            if not last and Call("current") in tree.walk(predicate):
                raise RuleSetError("current() is supported only on the last step of a pattern")
            return predicate

        pattern = self.expression(part, name, scope)
        with part.located():
            match_patterns.selection(match_patterns.with_predicates(pattern, vet))
        return pattern

    def assertion(self, part: Part, rule: Part, pattern: Part, scope: Variables) -> Assertion:
        written = part.written("test", "id", "flag", "role", "see")
        name = written.get("id")
        if name is None:
            stem = rule.get("id") or pattern.get("id") or part.kind or ""
            self.ids[stem] += 1
            name = f"{stem}_{self.ids[stem]}"
        labels = (
            each.get(key) or "" for each in (part, rule) for key in ("severity", "flag", "role")
        )
        label = next((word for word in map(str.lower, labels) if word in (*MILD, *GRAVE)), "error")
        subject = next((each for each in (part, rule) if each.get("subject")), None)
        with part.located(name):
            return Assertion(
                id=name,
                test=self.expression(part, "test", scope),
                reports=part.kind == "report",
                message=self.message(part, scope),
                severity="warning" if label in MILD else "error",
                subject=self.expression(subject, "subject", scope) if subject else None,
                notes=tuple(self.notes_of(part, scope)),
                written=written,
                line=part.element.sourceline,
                source=part.source.name,
            )

    def notes_of(self, assertion: Part, scope: Variables) -> Iterator[Note]:
        for kind, attribute in (("diagnostic", "diagnostics"), ("property", "properties")):
            for name in (assertion.get(attribute) or "").split():
                if (kind, name) not in self.notes:
                    advice = did_you_mean(name, (id for known, id in self.notes if known == kind))
                    raise assertion.refusal(f'there is no {kind} "{name}"{advice}')
                note = assertion.leading_to(self.notes[kind, name])
                language = note.get(f"{{{XML_NAMESPACE}}}lang")
                yield Note(kind, name, self.message(note, scope), language)

    def message(self, part: Part, scope: Variables) -> Message:
        pieces: list[str | Expr] = [part.filled(part.element.text or "")]
        for element in part.element:
            inner = part.inner(element)
            if isinstance(element.tag, str):
                inner.check("assert")
                if inner.kind in ("value-of", "xsl:value-of"):
                    pieces.append(self.expression(inner, "select", scope))
                elif inner.kind != "name":
                    pieces += self.message(inner, scope)
                elif not inner.get("path"):
                    pieces.append(Call("name", (tree.ContextItem(),)))
                elif isinstance(path := self.expression(inner, "path", scope), Call):
                    pieces.append(path)  # Some write `name(..)` where the standard has `..`.
                else:
                    pieces.append(Call("name", (path,)))
            pieces.append(part.filled(element.tail or ""))
        return tuple(piece for piece in pieces if piece != "")

    def expression(self, part: Part, name: str, scope: Variables) -> Expr:
        def document(location: str) -> Expr:
            files = part.budget.files
            source = files.load(location, part.source, part.element, "read") if location else None
            source = source or part.source
            key = f"#document{files.all.index(source)}"
            self.documents[key] = source.root
            return Global(key)

        text = part.need(name)
        try:
            expr = parse_xpath(text, StaticContext(self.version, self.namespaces, scope, document))
        except RuleSetError:
            with part.located():
                raise
        for call in tree.walk(expr) if re.search(r"\bkey\b", text) else ():
            match call:
                case Call("key", (tree.Literal(key), *_)) if key not in self.key_names:
                    advice = did_you_mean(key, self.key_names)
                    raise part.refusal(f'there is no xsl:key "{key}"{advice}')
        return expr

    def srml_rule(self, part: Part, context: str) -> Rule:
        # A copy, because the prefixes of <ns> must be in scope for it.
        scope = {p: uri for p, uri in {**prefixes(part.element), **self.declared}.items() if uri}
        scope.pop("xml", None)
        copy = etree.SubElement(etree.Element("holder", nsmap=scope), str(part.element.tag))
        copy.attrib.update({name: part.filled(value) for name, value in part.element.items()})
        copy.text = part.element.text
        copy.extend(map(deepcopy, part.element))
        try:
            grammar.check_rule(copy)
            rule = read_rule(copy, tree.NameTest(" ".join(context.split())), part.source.name)
            if rule.on:
                raise RuleSetError('"on" is for tables, and a Schematron rule is for documents')
            rule = replace(rule, line=part.element.sourceline)
            if rule.id in self.rules and (part.parameters or part.depth):
                rule = replace(rule, id="")  # An abstract part is used more than once.
            (rule,) = with_ids([rule], self.rules)
        except RuleSetError:
            with part.located():
                raise
        self.rules[rule.id] = rule
        return rule
