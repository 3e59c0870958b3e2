"""Matching the names that a table uses to the names that are wanted."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

_UNITS = (
    "[kcmµμun]?m[23²³]?|in|ft|[km]?g|lbf?|[kM]?Nm{0,2}|[kMG]?Pa|bar|[pk]si|[kM]?Hz|rpm|m?s|deg|rad"
    "|°?C|K|[kM]?[WJ]|pct|%|°"
)
_UNIT = re.compile(
    r"(?<=\S)(?:\s*[\[({](?!\d+[\])}]).*[\])}]|\s+/\s*\S+|,\s*\S+"
    rf"|(?:\s+in\s+|[\s_/]+)(?:{_UNITS}))$",
    re.DOTALL,
)
_SPACING = re.compile(r"(?<=[^\s_-])[\s_-]+(?=[^\s_-])")
_LONGEST = 400  # no name is longer, with its unit


def folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().casefold().replace("’", "'")


def squeezed(name: str) -> str:
    """Return one key for "Flange Width" and "flangeWidth", but two for x1_1 and x11."""

    def joint(gap: re.Match[str]) -> str:
        neighbours = gap.string[gap.start() - 1] + gap.string[gap.end()]
        return "_" if neighbours.isdecimal() else ""

    return _SPACING.sub(joint, folded(name).replace("–", "-").replace("—", "-"))


def without_unit(heading: str) -> str:
    heading = heading.strip()[:_LONGEST].translate(str.maketrans("（）［］", "()[]"))
    return _UNIT.sub("", heading)


def unit_of(heading: str) -> str:
    """Return what `without_unit` takes off, with its brackets; "" if nothing."""
    ending = heading.strip()[len(without_unit(heading)) : _LONGEST]
    return re.sub(r"^\s+in\s+|^[\s_/,]+", "", unicodedata.normalize("NFKC", ending))


def is_unit(text: str) -> bool:
    return bool(re.fullmatch(rf"-+|\[.*\]|\(.*\)|(1|{_UNITS})([/*·. ]({_UNITS})(\^?-?\d)?)*", text))


def spellings(heading: str) -> set[str]:
    """Return the `squeezed` names that a heading could stand for."""
    if len(heading) > _LONGEST:
        return set()
    return {squeezed(heading), squeezed(without_unit(heading))}


def match_names(headings: Sequence[str], names: Iterable[str]) -> dict[str, list[int]]:
    """Return the places of the headings that fit each name best. A heading serves one name."""
    found: dict[str, list[int]] = {}
    names, free = list(dict.fromkeys(names)), dict(enumerate(headings))
    trims: tuple[Callable[[str], str], ...] = (str.strip, without_unit)
    keys: tuple[Callable[[str], str], ...] = (str, folded, squeezed)
    for trim, key in ((trim, key) for trim in trims for key in keys):
        wanted = defaultdict(list)
        for name in names:
            if name not in found:
                wanted[key(name)].append(name)
        for place, heading in list(free.items()) if wanted else ():
            if len(fitting := wanted.get(key(trim(heading)), [])) == 1:
                found.setdefault(fitting[0], []).append(place)
                del free[place]
    return found
