"""Periods in time order, evenly spaced, with gaps filled in."""

import calendar
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd

from bayesmap.data.ids import as_text, fold
from bayesmap.data.wording import counted, option, shorten
from bayesmap.errors import InputError, listing

_YEAR = r"(?P<year>[12][0-9]{3})"
_WEEKS = (
    rf"{_YEAR}[ /-]?(?:w|wk|week|kw) ?(?P<part>[0-9]{{1,2}})",
    rf"(?:w|wk|week|kw) ?(?P<part>[0-9]{{1,2}})[ ,/-]+{_YEAR}",
)
_QUARTERS = (rf"{_YEAR}[ /-]?q(?P<part>[1-4])", rf"q(?P<part>[1-4])[ /-]?{_YEAR}")
_YEAR_AND_PART = (
    rf"{_YEAR}[/.m-](?P<part>[0-9]{{1,2}})",
    rf"(?P<part>[0-9]{{1,2}})[/.-]{_YEAR}",
    r"(?P<year>(?:19|20)[0-9]{2})(?P<part>0[1-9]|[1-4][0-9]|5[0-3])",
)
_MONTH_FORMATS = ("%b %Y", "%B %Y", "%Y %b", "%Y %B")
_DATE_FORMATS = (
    *("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d%b%Y"),
    *("%d %m %y", "%m %d %y", "%y %m %d", "%d %b %y"),
)
# A time of day, or the end of a range of dates as pandas writes a week.
_TAIL = re.compile(r"[t ][0-9]{1,2}:[0-9]{2}.*|/[0-9]{4}-[0-9]{2}-[0-9]{2}")
_SPREADSHEET_EPOCH = date(1899, 12, 30)


@dataclass(frozen=True)
class Timeline:
    """Values as whole numbers of one unit of time, and the way back from such a number to a label."""

    ordinals: list[int]
    label: Callable[[int], int | str]
    note: str = ""

    @property
    def step(self) -> int:
        return int(np.gcd.reduce(np.diff(sorted(self.ordinals)), initial=0)) or 1


def read_periods(
    names: Sequence[str], what: str, date_format: str | None = None, *, sparse_ok: bool = False
) -> tuple[np.ndarray, pd.Index, list[str]]:
    """Return each name's position on the full grid of periods, the grid, and notes.

    A grid that is nearly all gaps is refused, unless `sparse_ok` says that periods with no case are absent.
    """
    line = timeline(names, what, date_format)
    first, last, step, seen = min(line.ordinals), max(line.ordinals), line.step, set(line.ordinals)
    size = (last - first) // step + 1
    if size > 10 * len(seen) + (20_000 if sparse_ok else 50):
        raise InputError(
            f"{what}: {counted(len(seen), 'period')} from {line.label(first)} to {line.label(last)} are so "
            f"unevenly spaced that they need a grid of {size:,}. "
            "Look for a mistyped one, or number the periods."
        )
    grid = range(first, last + 1, step)
    notes = [f"{what}: {line.note}"] if line.note else []
    if gaps := [line.label(ordinal) for ordinal in grid if ordinal not in seen]:
        notes.append(
            f"{what}: {counted(len(gaps), 'period')} with no row kept as a gap in time: {listing(gaps)}."
        )
    return (np.array(line.ordinals) - first) // step, _index([line.label(ordinal) for ordinal in grid]), notes


def following(periods: pd.Index, steps: int) -> pd.Index:
    """The `steps` periods after the last, spaced and labeled like those before."""
    if pd.api.types.is_integer_dtype(periods):
        line = Timeline([int(period) for period in periods], int)
    else:
        line = timeline([as_text(period) for period in periods], "The periods")
    last, step = max(line.ordinals), line.step
    return _index([line.label(last + step * ahead) for ahead in range(1, steps + 1)])


def locate(periods: pd.Index, value: object, what: str, date_format: str | None = None) -> int:
    """The position of a period, in any spelling that a table could use."""
    labels, text = [str(period) for period in periods], as_text(value).strip()
    if text not in labels:
        with suppress(InputError):
            line = timeline([text], what, date_format)
            text = str(line.label(line.ordinals[0]))
    if text not in labels:
        raise InputError(f"{what}: {value!r} is not one of the periods, {labels[0]} to {labels[-1]}.")
    return labels.index(text)


def _index(labels: list[int | str]) -> pd.Index:
    return pd.Index(labels, dtype=object if labels and isinstance(labels[0], str) else "int64", name="time")


def timeline(names: Sequence[str], what: str, date_format: str | None = None) -> Timeline:
    """Work out the one notation that all the names are written in."""
    if date_format is not None:
        return _with_format([name.strip() for name in names], what, date_format)
    texts = [re.sub(r"^(-?[0-9]+)\.0+$", r"\1", _TAIL.sub("", fold(name[:80]))) for name in names]
    if found := _parts(texts, _WEEKS):
        return _weeks(found, what)
    if found := _parts(texts, _QUARTERS):
        return Timeline([4 * year + part - 1 for year, part in found], lambda n: f"{n // 4}-Q{n % 4 + 1}")
    spans = _parts(texts, (rf"{_YEAR} ?[/–-] ?(?P<part>[0-9]{{4}}|[0-9]{{2}})",))
    if spans and all(part > 99 or (part == (year + 1) % 100 and len(spans) > 1) for year, part in spans):
        if len({(part - year) % 100 for year, part in spans}) > 1:
            raise InputError(f"{what}: the spans {listing(names)} differ in length. Number the periods.")
        return Timeline([year for year, _ in spans], int, "each span of years is named by its first year.")
    if found := _parts(texts, _YEAR_AND_PART):
        return _months_or_weeks(found, names, what)
    days = _parts(texts, (r"(?P<year>(?:19|20)[0-9]{2})(?P<part>[01][0-9][0-3][0-9])",))
    if days:
        texts = [f"{year} {part // 100} {part % 100}" for year, part in days]
    elif all(re.fullmatch(r"-?[0-9]{1,15}", text) for text in texts):
        return _integers([int(text) for text in texts])
    return _written_dates([" ".join(re.split(r"[ ,./-]+", text)).strip() for text in texts], names, what)


def _parts(texts: Sequence[str], patterns: Sequence[str]) -> list[tuple[int, int]] | None:
    parts = []
    for text in texts:
        found = next(filter(None, (re.fullmatch(pattern, text) for pattern in patterns)), None)
        if found is None:
            return None
        parts.append((int(found["year"]), int(found["part"])))
    return parts


def _integers(values: list[int]) -> Timeline:
    if not all(25_000 < value < 60_000 for value in values):
        return Timeline(values, int)
    days = [_SPREADSHEET_EPOCH + timedelta(value) for value in values]
    line = _dates(days)
    return Timeline(line.ordinals, line.label, f"read {min(values)} as the spreadsheet date {min(days)}.")


def _months(parts: Sequence[tuple[int, int]], note: str = "") -> Timeline:
    return Timeline(
        [12 * year + month - 1 for year, month in parts], lambda n: f"{n // 12}-{n % 12 + 1:02}", note
    )


def _months_or_weeks(parts: list[tuple[int, int]], names: Sequence[str], what: str) -> Timeline:
    numbers = {part for _, part in parts}
    if min(numbers) >= 1 and max(numbers) <= 12:
        compact = names[0].strip().isdecimal()
        return _months(parts, f"read {min(names)} as a year and a month." if compact else "")
    raise InputError(
        f"{what}: {listing(n for n, (_, part) in zip(names, parts, strict=True) if not 1 <= part <= 12)} "
        f"cannot be months. For weeks, write them like 2009-W05 or set {option('date_format')} to a "
        "pattern such as '%G%V' or '%G-%V'."
    )


def _weeks(parts: Sequence[tuple[int, int]], what: str) -> Timeline:
    # Week 1 holds 4 January. ISO weeks start on Monday; the US MMWR weeks start on Sunday.
    for shift, note in ((1, ""), (0, "week 53 falls as in the MMWR calendar, which was used.")):

        def first_week(year: int, shift: int = shift) -> int:
            return (date(year, 1, 4).toordinal() - shift) // 7

        def label(ordinal: int, shift: int = shift) -> str:
            year = date.fromordinal(7 * ordinal + shift + 3).year
            return f"{year}-W{ordinal - first_week(year, shift) + 1:02}"

        wrong = [(y, w) for y, w in parts if not 1 <= w <= first_week(y + 1) - first_week(y)]
        if not wrong:
            return Timeline([first_week(year) + week - 1 for year, week in parts], label, note)
        if shift:
            not_iso = [f"{year}-W{week:02}" for year, week in sorted(wrong)]
    raise InputError(
        f"{what}: there is no week {listing(not_iso)}. The first days of January can belong to the last "
        "week of the year before: give the week's own year, or a date in place of each week."
    )


def _dates(days: Sequence[date]) -> Timeline:
    day = days[0].day
    month_ends = all(d.day == calendar.monthrange(d.year, d.month)[1] for d in days)
    if len(set(days)) == 1 or not (month_ends or all(d.day == day for d in days)):
        return Timeline([d.toordinal() for d in days], lambda n: date.fromordinal(n).isoformat())

    def label(ordinal: int) -> str:
        year, month = ordinal // 12, ordinal % 12 + 1
        last = calendar.monthrange(year, month)[1]
        return f"{year:04}-{month:02}-{last if month_ends else min(day, last):02}"

    return Timeline([12 * d.year + d.month - 1 for d in days], label)


def _parse_all(texts: Sequence[str], pattern: str) -> tuple[date, ...]:
    """Parse texts until the first that does not fit."""
    days = []
    with suppress(ValueError, re.error):
        for text in texts:
            days.append(datetime.strptime(text, pattern).date())
    return tuple(days)


def _written_dates(texts: Sequence[str], names: Sequence[str], what: str) -> Timeline:
    readings = {pattern: _parse_all(texts, pattern) for pattern in (*_MONTH_FORMATS, *_DATE_FORMATS)}
    whole = {days: pattern for pattern, days in readings.items() if len(days) == len(texts)}
    if len(whole) > 1:
        one, other = list(whole)[:2]
        row = next(row for row in range(len(texts)) if one[row] != other[row])
        raise InputError(
            f"{what}: the order of day and month is ambiguous: {names[row]!r} could be {one[row]} or "
            f"{other[row]}. Write dates like 2009-01-31, or set {option('date_format')}, such as '%d/%m/%Y'."
        )
    for days, pattern in whole.items():
        return _months([(d.year, d.month) for d in days]) if pattern in _MONTH_FORMATS else _dates(days)
    row = max(map(len, readings.values()))
    odd = [name for name in names if not re.fullmatch(r"[0-9]+", name.strip())] if row == 0 else []
    raise InputError(
        f"{what}: {shorten(odd[0] if odd else names[row])!r} is not a period, or is not written like the "
        f"others. Use whole numbers, 2009-W05, 2009-01, 2009-Q1 or 2009-01-31, "
        f"or set {option('date_format')}."
    )


def _with_format(texts: list[str], what: str, pattern: str) -> Timeline:
    if not re.search("%[YyG]", pattern):
        raise InputError(
            f"{option('date_format')} must include the year, as '%d/%m/%Y' does, not {pattern!r}."
        )
    if "%V" in pattern:
        fields = re.escape(pattern).replace("%V", "(?P<part>[0-9]{1,2})", 1)
        fields, years = re.subn("%[GY]", lambda _: _YEAR, fields, count=1)
        if years and (parts := _parts(texts, (fields,))):
            return _weeks(parts, what)
    days = _parse_all(texts, pattern)
    if len(days) < len(texts):
        raise InputError(f"{what}: {shorten(texts[len(days)])!r} does not fit the date format {pattern!r}.")
    if re.search("%[djuwaAxc]", pattern):
        return _dates(days)
    if re.search("%[UW]", pattern):
        raise InputError(f"{what}: write weeks in {option('date_format')} with %V, as in '%G-%V'.")
    if re.search("%[mbB]", pattern):
        return _months([(day.year, day.month) for day in days])
    return Timeline([day.year for day in days], int)
