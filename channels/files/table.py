"""Tables of numbers in text files, however they were saved."""

import csv
import re
import unicodedata
from itertools import islice, pairwise
from pathlib import Path

import numpy as np

from chanest.channels.files.cells import is_complex, is_number, may_be_grouped
from chanest.channels.files.sheet import UNIT, Sheet
from chanest.errors import InputError
from chanest.text import PathLike, read_text

# In order of precedence: where semicolons separate numbers, commas are decimal marks.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_SAMPLE = 50  # lines on which the delimiter is chosen
# A blank line, Markdown's fence or rule, or a network analyser's bracket around its data.
_RULE = re.compile(r"\s*(```\w*|[\s|:=-]*[=-]{3}[\s|:=-]*|BEGIN( \w+)?|END)?\s*")
# Neither a spreadsheet's #DIV/0! or #N/A nor a column called # starts a comment.
_COMMENT = re.compile(r'\s*"?(#(?![a-z/0]+[!?]|n/a|nv\b|#+[,;|\t]|"?\s*[,;|\t])|%|!|//)', re.IGNORECASE)

Row = tuple[int, list[str]]


def read_table(path: PathLike, *, flags: bool = False) -> Sheet:
    """Read a table separated by commas, semicolons, tabs, bars or spaces, with or without a header.

    Args:
        path: The file.
        flags: Read TRUE and FALSE, in any case, as 1 and 0.
    """
    file, text = Path(path), read_text(path, warn=False)
    if flags:
        text = re.sub(r"(?i)\b(?:(true)|false)\b", lambda word: "1" if word[1] else "0", text)
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if not _RULE.fullmatch(line)]
    # A comment just above the numbers may be the header, as numpy.savetxt writes it.
    comments = {n for n, line in lines if _COMMENT.match(line)}
    delimiter = _delimiter([line for n, line in lines if n not in comments])
    rows = [
        (n, _split(file, n, line.lstrip("#%!/ ") if n in comments else line, delimiter)) for n, line in lines
    ]
    rows = [row for row in rows if any(row[1])]
    content = [row for row in rows if row[0] not in comments]
    body = content[_first_numbers(file, content) :]
    header: Row | None
    if _labels_columns(file, body):
        header, body = body[0], body[1:]
    else:
        header = _header([row for row in rows if row[0] < body[0][0]], body, comments)
    sheet = _rectangle(file, header, body, delimiter)
    _check_decimal_marks(sheet, delimiter)
    return sheet


def _split(file: Path, number: int, line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        # Neither 1 + 2i nor "Delay (ns)" is several cells.
        line = re.sub(r"\s+(?=[\[(]\w+[\])])", "", re.sub(r"\s+([+-])\s+", r"\1", line.strip()))
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error as error:
        raise InputError(f"{file}, line {number}: {error}.") from None
    return [cell.strip() for cell in cells]


def _delimiter(lines: list[str]) -> str:
    """The first delimiter that cuts numbers out of the last lines. One column is read with a tab."""
    sample = [line for line in lines[-_SAMPLE:] if re.search(r"\d", line)]
    for delimiter in _DELIMITERS:
        try:
            rows = [_split(Path(), 0, line, delimiter) for line in sample]
        except InputError:
            continue
        cut = sum(len(row) > 1 and any(map(is_number, row)) for row in rows)
        whole = sum(is_number(line.strip().strip('"')) for line in sample)
        # In a single column of 0,5+1,5i the commas are decimal marks.
        broken = (
            delimiter == ","
            and whole == len(sample)
            and not any(all(map(is_number, filter(None, r))) for r in rows)
        )
        if cut and 2 * cut >= len(sample) - 1 and not broken and (delimiter != " " or cut > whole):
            return delimiter
    return "\t"


def _first_numbers(file: Path, rows: list[Row]) -> int:
    """The first row with as large a share of numbers as the body has, or most of one."""

    def share(cells: list[str]) -> float:
        return sum(map(is_number, cells)) / sum(map(bool, cells))

    usual = float(np.median([share(cells) for _, cells in rows[-_SAMPLE:] if share(cells)] or [0]))
    if not usual:
        raise InputError(f"{file} holds no table of numbers.")
    first = next(i for i, (_, cells) in enumerate(rows) if share(cells) > 0.5 or share(cells) >= usual)
    # A mistyped first row must be reported, and not be passed over as a title.
    while first and share(rows[first - 1][1]) and _filled(rows[first - 1][1]) == _filled(rows[first][1]):
        first -= 1
    return first


def _filled(cells: list[str]) -> int:
    """The length without trailing empty cells."""
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)


def _labels_columns(file: Path, body: list[Row]) -> bool:
    """Whether the first row numbers the columns, as pandas does, above values that are not whole numbers."""
    whole = re.compile(r"[+-]?\d{1,9}").fullmatch
    line, cells = body[0][0], body[0][1][: _filled(body[0][1])]
    labels = cells if whole(cells[0]) else cells[1:]
    below = [cell for _, row in body[1:_SAMPLE] for cell in row[len(cells) - len(labels) :] if cell]
    if not labels or not below or not all(map(whole, labels)) or any(map(whole, below)):
        return False
    numbers, above_complex = list(map(int, labels)), any(map(is_complex, below))
    if any(a >= b for a, b in pairwise(numbers)):
        return False
    if above_complex and cells == ["0"]:
        raise InputError(f"{file}, line {line}: 0 may be a heading or a value. Write h, or 0+0j.")
    counting = numbers == list(range(len(numbers))) and (len(numbers) > 2 or not cells[0])
    return counting or (above_complex and len(numbers) > 1)


def _header(above: list[Row], body: list[Row], comments: set[int]) -> Row | None:
    width = max(_filled(cells) for _, cells in islice(body, _SAMPLE))
    above = [row for row in above if row[0] not in comments or _filled(row[1]) == width]
    plain = [row for row in above if row[0] not in comments]
    above = plain if plain and _filled(plain[-1][1]) >= width else above
    if not above or (_filled(above[-1][1]) == 1 < width and not _are_units(above[-1][1])):
        return None
    if above[-1][0] in comments and any(map(is_number, above[-1][1])):
        return None
    line, cells = above[-1]
    if len(above) > 1 and len(above[-2][1]) == len(cells) and _are_units(cells):
        return line, [f"{name} {unit}".rstrip(" -") for name, unit in zip(above[-2][1], cells, strict=True)]
    return line, cells


def _are_units(cells: list[str]) -> bool:
    return all(UNIT.fullmatch(_fold(cell)) for cell in cells)


def _fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _rectangle(file: Path, header: Row | None, body: list[Row], delimiter: str) -> Sheet:
    rows = [header, *body] if header else body
    width = max(_filled(cells) for _, cells in rows)
    if short := [row for row in rows if len(row[1]) < width]:
        full = next(line for line, cells in rows if _filled(cells) == width)
        commas = " If commas are also decimal marks, separate with semicolons." if delimiter == "," else ""
        raise InputError(
            f"{file}: line {short[0][0]} has {len(short[0][1])} cells but line {full} has {width}. "
            f"The file may be cut short. A title needs a # in front if no header follows it.{commas}"
        )
    start = next(i for i in range(width) if any(cells[i] for _, cells in rows))
    names = [_fold(name) for name in header[1][start:width]] if header else None
    return Sheet(file, names, [cells[start:width] for _, cells in body], [line for line, _ in body])


def _check_decimal_marks(sheet: Sheet, delimiter: str) -> None:
    """Refuse a table in which a comma or a point could as well separate thousands."""
    if not any("," in cell for row in sheet.rows for cell in row):
        return
    marked = {
        mark: [(r, c) for r, row in enumerate(sheet.rows) for c, cell in enumerate(row) if mark in cell]
        for mark in ",."
    }
    plain, doubtful = {}, {}
    for mark, places in marked.items():
        plain[mark] = any(not may_be_grouped(cell := sheet.rows[r][c]) and is_number(cell) for r, c in places)
        doubtful[mark] = next(((r, c) for r, c in places if may_be_grouped(sheet.rows[r][c])), None)
    commas_are_decimal = not plain["."] and (plain[","] or delimiter == ";")
    place = (None if commas_are_decimal else doubtful[","]) or (doubtful["."] if plain[","] else None)
    if commas_are_decimal and doubtful[","] and doubtful["."]:
        place = doubtful["."]
    if place:
        raise sheet.fault(
            *place,
            "is ambiguous: its mark could be a decimal mark or separate thousands. "
            "Use one decimal mark throughout, and no thousands separators.",
        )
