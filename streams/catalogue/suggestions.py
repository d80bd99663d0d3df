"""Helps with writing a topic: completions, and warnings about parts that match nothing."""

import difflib
from collections import defaultdict

from base.postgres.database import Session
from streams.catalogue.kinds import Kind, covered, find_kinds, sample_kinds
from streams.topics import EVERYTHING, Part, Selector, parse_topic

_MOST_COMPLETIONS = 12
# A type that is in more streams than this is suggested as `*/type`.
_FEW_STREAMS = 8
_MOST_UNSEEN = 10
_MOST_PARTS_CHECKED = 100
# Comparing spellings is slow, so it is done for this many names that begin alike.
_MOST_COMPARED = 100


async def unseen_parts(
    db: Session, tenant: str, topic: str, scope: Selector | None = None
) -> list[str]:
    """The parts of a topic, as typed, that match nothing in the catalogue within the scope."""
    parse_topic(topic)
    unseen: list[str] = []
    for text in list(dict.fromkeys(map(str.strip, topic.split(","))))[:_MOST_PARTS_CHECKED]:
        [part] = parse_topic(text)
        if part != EVERYTHING and not await find_kinds(db, tenant, covered([part], scope), 1):
            unseen.append(text)
    return unseen


async def topic_warnings(
    db: Session, tenant: str, topic: str, scope: Selector | None = None
) -> list[str]:
    """A sentence or two for each part that matches nothing so far, with its likely meaning."""
    if not (unseen := await unseen_parts(db, tenant, topic, scope)):
        return []
    known = await sample_kinds(db, tenant, covered([EVERYTHING], scope), _FEW_STREAMS + 1)
    warnings = [_warning(text, known, scope) for text in unseen[:_MOST_UNSEEN]]
    if more := unseen[_MOST_UNSEEN:]:
        warnings.append(f"These parts match nothing seen so far either: {', '.join(more)}.")
    return warnings


async def completions(
    db: Session, tenant: str, topic: str, scope: Selector | None = None
) -> list[tuple[str, str]]:
    """Streams and types that could end a topic, each with the topic that it would make."""
    *kept, last = (part.strip() for part in topic.split(","))
    typed, parts = last.strip("*").lower(), covered([EVERYTHING], scope)
    stream, _, type = typed.partition("/")
    kinds = await sample_kinds(db, tenant, parts, _FEW_STREAMS + 1)
    everywhere = [f"*/{each[0][1]}" for each in _by_type(kinds) if len(each) > _FEW_STREAMS]
    kinds += await find_kinds(db, tenant, parts, 4 * _MOST_COMPLETIONS, (stream, ""))
    if type:
        named = covered([Part(stream, type, True)], scope)
        kinds += await find_kinds(db, tenant, named, _MOST_COMPLETIONS)
    names = [*everywhere, *sorted({s for s, _ in kinds}), *sorted(map("/".join, kinds))]
    taken = {part.lower() for part in (*kept, last)}
    found = [n for n in dict.fromkeys(names) if typed in n.lower() and n.lower() not in taken]
    return [(name, ", ".join([*filter(None, kept), name])) for name in found[:_MOST_COMPLETIONS]]


def _warning(text: str, known: list[Kind], scope: Selector | None) -> str:
    [part] = parse_topic(text)
    if not covered([part], scope):
        warning = f"`{text}` is outside what the system may receive, so it will never match."
    elif "/" in text:
        warning = f"`{text}` matches no event seen so far."
    else:
        warning = f"`{text}` is read as a stream's name, and no such stream has been seen so far."
    if meanings := _meanings(part, known):
        return f"{warning} Did you mean {' or '.join(f'`{each}`' for each in meanings)}?"
    # With nothing to compare it to, its form is the only hint.
    if "/" not in text and "." in text.strip("."):
        return f"{warning} For a type, write `{text.partition('.')[0]}/{text}` or `*/{text}`."
    return warning


def _meanings(part: Part, known: list[Kind]) -> list[str]:
    """Known names that the part may stand for: the same word in another place, or a near one."""
    word = part.type or part.stream
    groups = {kinds[0][1].lower(): kinds for kinds in _by_type(known)}
    if part.type and part.prefix:
        near = [kind for kind in known if kind[1].lower().startswith(word)]
        return _written([(stream, f"{word}*") for stream in dict.fromkeys(s for s, _ in near)])
    for type in (word, f"{part.stream}.{word}", word.partition(".")[2]):
        if type in groups:
            return _written(groups[type])
    streams = set() if part.type else {stream for stream, _ in known}
    names = sorted(streams | groups.keys(), key=lambda name: (name[:3] != word[:3], name))
    for name in difflib.get_close_matches(word, names[:_MOST_COMPARED], n=1, cutoff=0.75):
        if name in streams:
            return [name]
        return _written([kind for kind in groups[name] if kind[0] == part.stream] or groups[name])
    return []


def _written(kinds: list[Kind]) -> list[str]:
    return [f"*/{kinds[0][1]}"] if len(kinds) > 2 else ["/".join(kind) for kind in kinds]


def _by_type(kinds: list[Kind]) -> list[list[Kind]]:
    groups: dict[str, list[Kind]] = defaultdict(list)
    for kind in kinds:
        groups[kind[1].lower()].append(kind)
    return list(groups.values())
