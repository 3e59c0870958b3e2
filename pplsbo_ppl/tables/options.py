"""What a user can say about a table."""

from collections.abc import Iterable, Mapping
from typing import Any

from pplsbo_ppl.problem.checks import is_number
from pplsbo_ppl.tables.decoding import check_encoding


class Reading:
    """How to read a table. Whatever is None is worked out from the table itself."""

    def __init__(
        self,
        rename: Mapping[Any, str] | None = None,
        failed: Any = (),
        decimal: str | None = None,
        sheet: str | None = None,
        encoding: str | None = None,
        level: Any = None,
        case: Any = None,
    ) -> None:
        rename = {} if rename is None else rename
        if not isinstance(rename, Mapping) or not all(isinstance(n, str) for n in rename.values()):
            raise TypeError(f"rename must be a dict from old names to new, not {rename!r:.80}.")
        if decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {decimal!r:.80}.")
        if not isinstance(sheet, str | None):
            raise TypeError(f"sheet must be the name of a sheet, not {sheet!r:.80}.")
        self.rename = {str(old): new for old, new in rename.items()}
        self.failed, self.level, self.case = _marks(failed), level, case
        self.decimal, self.sheet, self.encoding = decimal, sheet, check_encoding(encoding)


def _marks(failed: Any) -> tuple[str, ...]:
    if failed is None:
        return ()
    several = isinstance(failed, Iterable) and not isinstance(failed, str | bytes)
    marks = list(failed) if several else [failed]
    if not all(isinstance(mark, str) or is_number(mark) for mark in marks):
        raise TypeError(f"failed must be a number, text or a list of them, not {failed!r:.80}.")
    return tuple(str(mark).strip() for mark in marks)
