"""Matching the names of columns, between a user and a file or between files."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

_SIGNS = re.compile(r"[+<>%$€£¥]|(?<=\w)-(?=\W|$)")


def _folded(name: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def _opposed(name: str, other: str) -> bool:
    """CD4+ is not CD4-, nor is a price in $ one in €. A sign may be left off, though."""
    own, others = (_SIGNS.findall(each.replace("−", "-")) for each in (name, other))
    return bool(own and others and own != others)


def matches(wanted: Iterable[str], names: Sequence[str]) -> list[str | None]:
    """Find each name itself, or the only one that differs from it just in case and spacing."""
    wanted, exact = list(wanted), set(names)
    alike: dict[str, str | None] = {}
    for name in () if exact.issuperset(wanted) else names:
        alike[_folded(name)] = None if _folded(name) in alike else name
    found = [name if name in exact else alike.get(_folded(name)) for name in wanted]
    return [
        None if match and _opposed(name, match) else match
        for name, match in zip(wanted, found, strict=True)
    ]


def respelled(names: Sequence[str], known: Sequence[str]) -> list[str]:
    """Return ``names``, spelt as the ``known`` ones that they match."""
    taken, spelt = set(names), []
    for name, match in zip(names, matches(names, known), strict=True):
        spelt.append(name if match is None or match in taken else match)
        taken.add(spelt[-1])
    return spelt


def aligned(headers: Iterable[Sequence[str]], known: Sequence[str] = ()) -> list[list[str]]:
    """Return each file's names, spelt as they were first seen."""
    seen, spelt = dict.fromkeys(known), []
    for names in headers:
        spelt.append(respelled(names, list(seen)))
        seen |= dict.fromkeys(spelt[-1])
    return spelt
