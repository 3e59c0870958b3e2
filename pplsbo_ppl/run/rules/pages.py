"""Whether a heading that comes again starts a new table, or only a new page of the same one."""

import re
from collections.abc import Iterator
from functools import cache

from pplsbo_ppl.problem.limits import MAX_OUTPUTS
from pplsbo_ppl.run.rules.columns import read_columns
from pplsbo_ppl.run.rules.extent import Page
from pplsbo_ppl.run.rules.head import Fault
from pplsbo_ppl.run.rules.lines import Role, Splitter
from pplsbo_ppl.run.rules.patterns import chosen
from pplsbo_ppl.run.rules.rule import Rule
from pplsbo_ppl.run.rules.text import Absent, NotFound, Part, Text
from pplsbo_ppl.run.rules.wording import CONTINUED, has_new_count, is_page_header

_UNDIVIDED = re.compile(r"\d[,;][-+.]?\d")


def tabulated(rule: Rule, text: Text) -> list[Part]:
    """Return the numbers of each table that the rule chooses."""
    split = Splitter(rule)
    if rule.after is None:
        return [_read([Page(rule, text, split, 0, len(text.whole))])]
    starts = text.headings(rule.after)

    @cache
    def page(place: int) -> Page:
        stop = text.start_of(starts[place + 1]) if place + 1 < len(starts) else len(text.whole)
        return Page(rule, text, split, starts[place], stop)

    first = 0
    if rule.occurrence == -1:  # only the last table's pages need be read
        first = len(starts) - 1
        while first and rule.rows != (-1, -1) and not _is_new(page(first - 1), page(first)):
            first -= 1
    tables = []
    for table in _tables(map(page, range(first, len(starts)))):
        tables.append(table)
        if len(tables) == rule.occurrence:
            break
        if len(tables) > MAX_OUTPUTS and rule.occurrence is None:
            raise NotFound(f"has more than {MAX_OUTPUTS:,} tables under {rule.after!r}")
    return [_read(table) for table in chosen(tables, rule.occurrence, f"heading {rule.after!r}")]


def _tables(pages: Iterator[Page]) -> Iterator[list[Page]]:
    table = [next(pages)]
    for page in pages:
        if _is_new(table[-1], page) or not _continues(table, page):
            yield table
            table = []
        table.append(page)
    yield table


def _is_new(before: Page, page: Page) -> bool:
    """Tell whether `page` plainly starts a table of its own."""
    assert before.heading is not None and page.heading is not None
    if page.rule.skips(page.heading.text):
        return False
    if not before.rows or not page.rows or (before.tail is None and not before.fault):
        return True
    if page.rule.until and any(
        page.text.places(page.rule.until, before.last.end, page.heading.end)
    ):
        return True
    if before.heading.words != page.heading.words or before.restarts(page.first):
        return True
    if has_new_count(before.above[::-1] + before.header, page.above[::-1] + page.header):
        return True
    return any(line.cells.role is Role.TEXT for line in before.unexplained(page.header[-1:]))


def _continues(table: list[Page], page: Page) -> bool:
    """Tell whether `page` goes on with `table`. Where that is open, leave a fault on it."""
    before, rule = table[-1], page.rule
    assert page.heading is not None
    if rule.skips(page.heading.text):
        return True
    if table[0].restarts(page.first):
        return False
    gap = [*(before.tail or ()), page.heading]
    has_break = "\f" in page.text.whole[before.last.end : page.first.start]
    has_break = has_break or any(map(is_page_header, gap))
    has_break = has_break or bool(CONTINUED.search(page.heading.text))
    is_named = table[0].first.cells.kinds[0] != "r"
    counts_on = before.counts_on(page.first) and (is_named or before.rows > 2)
    if not has_break and (before.rows == 1 or not (is_named or counts_on)):
        return False
    heads_columns = len(page.heading.cells.form) >= max(2, len(page.first.cells.form) - 1)
    heads_columns = heads_columns and all(line.cells.role is Role.BORDER for line in page.header)
    if not before.unexplained(gap):
        if counts_on or (has_break and is_named):
            return True
    elif not counts_on:
        if not has_break:
            return False
    elif page.header if has_break else heads_columns:
        return True  # the text is a page's title, or a message in a log whose header repeats
    if rule.occurrence is None:
        return False
    advice = (
        f'If it starts a new table, add until = "{rule.after}"; if only a new page, add skip = a '
        "pattern for it"
    )
    before.fault = before.fault or Fault(page.heading.start, "a heading that comes again", advice)
    return True


def _read(table: list[Page]) -> Part:
    rule, text = table[0].rule, table[0].text
    rows = 0
    for page in table:
        rows += page.rows
        if page.fault is None or 0 < min(rule.rows) <= max(rule.rows) <= rows:
            continue
        if page.fault.what:
            raise text.fault(*page.fault)
        start = page.heading.end if page.heading else 0
        advice = ""
        kind: type[NotFound] = NotFound if rows else Absent
        if _UNDIVIDED.search(text.whole, start, min(page.stop, start + 2000)):
            advice, kind = 'If commas divide its columns, add separator = ","', NotFound
        if page.heading is None:
            raise kind(f"has no row of numbers. {advice}".removesuffix(". "))
        raise text.fault(page.heading.start, "no row of numbers under the heading", advice, kind)
    return read_columns([page for page in table if page.rows])
