"""From a file's bytes to its text."""

import codecs
from collections.abc import Collection

UNICODE = ("utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be")
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gb18030", "cp949", "cp950"),
    *("mac-roman", "cp850", "latin-1", "utf-8"),
)
# Colours, end-of-file marks and padding with zeros would make chardet call a table binary.
_CONTROLS = bytes.maketrans(b"\a\b\x1a\x1b", b"    ")


def decode(
    data: bytes, place: str, encoding: str | None, words: Collection[str]
) -> tuple[str, str]:
    """The text, and what to say if the `words` that are expected in it are not found."""
    import chardet

    if encoding is None:
        data = data.removeprefix(codecs.BOM_UTF8)
        page = _code_page(data, words)
        sample = data.translate(_CONTROLS).replace(bytes(4), b"")
        encoding = chardet.detect(
            sample,
            max_bytes=len(sample.rstrip(b"\0")) or 1,
            include_encodings=[*UNICODE, page],
            no_match_encoding=page,
            compat_names=False,
        )["encoding"]
        if encoding is None or encoding not in UNICODE:
            doubt = f"It was read as {page}; for another, use encoding= or --encoding."
            return data.decode(page, errors="replace"), "" if data.isascii() else doubt
    try:
        return data.decode(encoding), ""
    except UnicodeError as error:
        raise ValueError(
            f"{place} is not {encoding} text: {error}. Name its encoding with encoding= or "
            "--encoding."
        ) from None


def _code_page(data: bytes, words: Collection[str]) -> str:
    """The first that spells most of the `words`. A table has too few letters for statistics."""
    foreign = [word.casefold() for word in words if not word.isascii()]

    def merit(page: str) -> tuple[int, bool]:
        start = data[:100_000].decode(page, errors="replace").casefold()
        return sum(word in start for word in foreign), "\ufffd" not in start[:-1]

    return max(_CODE_PAGES, key=merit)
