"""Parsing a table of numbers in a text file, plain or gzipped, in any of the usual dialects.

Values may be separated by blanks, commas or semicolons, and may have a decimal comma or Fortran's
exponent D. The first row of numbers settles the dialect. Each row is then rewritten in the plain
form that `np.loadtxt` reads.
"""

import contextlib
import gzip
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from phi4rg.errors import UserError
from phi4rg.store.files import encoding_of
from phi4rg.store.foreign.raw import first_bytes
from phi4rg.store.foreign.readers.text_headers import Headers, has_assignment

# These limits keep the memory in use small, whatever the file holds.
_CHARACTERS_PER_BLOCK = 2**23
_MAX_LINE_CHARACTERS = 2**27
# Only so much of a line is searched for assignments or decimal commas, since a row may be huge.
_SEARCHED_CHARACTERS = 2000
# The encoding is told from so many bytes at the beginning.
_SNIFFED_BYTES = 2**12
_MAX_QUOTED_CHARACTERS = 20  # of a word that is no number, in the message

_GZIP_SIGNATURE = b"\x1f\x8b\x08"
# No text has these. White space is not among them, nor is 0x1a, with which DOS ends a file.
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1f]")
_COMMENT_MARKS = ("#", "%", "//", "!")

# In any dialect, these separators, quotes and brackets become blanks.
_COMMON_REPLACEMENTS = dict.fromkeys(";,\"'[]\N{NO-BREAK SPACE}", " ") | {"\N{MINUS SIGN}": "-"}
# A line without any point, in which a comma can only be a decimal one.
_LINE_WITH_DECIMAL_COMMAS = re.compile(
    r"[^.]*?\d,\d+(?:[eEdD][-+]?\d+)?\"?[;\s]+\"?[-+\N{MINUS SIGN}]?\d[^.]*"  # as in 0,5;-1,25
    r"|[^.,]*\d,\d+\s*"  # a single value, as in 0,5
)
_FORTRAN_EXPONENT = re.compile(r"[\d.](?P<letter>[dD])[-+]?\d")
# The # of "#N/A" or "#DIV/0!" marks a value that a spreadsheet lost, and begins no comment.
_SPREADSHEET_ERROR_MARK = re.compile(r"#(?=N/A|[A-Z/0]+[!?])")

_START_OF_NUMBER = re.compile(r"[-+]?(\.?\d|nan$|inf$)", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf)", re.IGNORECASE | re.ASCII)

# A dialect maps each character that `np.loadtxt` would not understand to its plain form.
Dialect = dict[str, str]


class TextTable:
    """The rows of numbers in a text file, which are read once, a block at a time.

    Attributes:
        headers: what the other lines state. It is complete once all `blocks` have been read.
    """

    def __init__(self, path: Path, stream: IO[str]) -> None:
        self.headers = Headers(path)
        self._path = path
        self._stream = stream
        self._lines_read = 0
        self._rows_read = 0
        # The first row settles these two. Until it is found, the width is 0.
        self._dialect = _COMMON_REPLACEMENTS
        self._width = 0

    def blocks(self) -> Iterator[np.ndarray]:
        """Yield consecutive blocks of the table, each a float64 array of shape (rows, width)."""
        for lines in self._blocks_of_lines():
            block = self._parse(lines)
            if block is not None:
                yield block

    def _blocks_of_lines(self) -> Iterator[list[str]]:
        while text := self._stream.read(_CHARACTERS_PER_BLOCK):
            rest_of_line = self._stream.readline(_MAX_LINE_CHARACTERS)
            if len(rest_of_line) == _MAX_LINE_CHARACTERS:
                raise UserError(f"{self._path} has lines of over 128 MB; write shorter ones")
            yield (text + rest_of_line).removesuffix("\n").split("\n")

    def _rows_by_line_number(self, lines: list[str]) -> dict[int, str]:
        """Return the rows among the next lines in plain form, without headers and comments."""
        rows = {}
        for line in lines:
            self._lines_read += 1
            if self._width == 0:
                self._look_for_first_row(line)
            row = _in_plain_form(line, self._dialect)
            is_row = self._width > 0 and _may_be_row(line, row)
            remark = line.partition("#")[2] if is_row else line
            if remark:
                self.headers.read_line(
                    remark[:_SEARCHED_CHARACTERS], self._lines_read, self._rows_read
                )
            if is_row:
                rows[self._lines_read] = row
                self._rows_read += 1
        return rows

    def _look_for_first_row(self, line: str) -> None:
        """Take the dialect and the width from a line, if it is a row of numbers."""
        dialect = _dialect_of(line)
        if _is_row_of_values(line, dialect):
            self._dialect = dialect
            self._width = len(_words(_in_plain_form(line, dialect)))

    def _parse(self, lines: list[str]) -> np.ndarray | None:
        """Return the numbers in the next lines, or None if there is no row among them."""
        rows = self._rows_by_line_number(lines)
        if not rows:
            return None
        try:
            return np.loadtxt(list(rows.values())).reshape(len(rows), self._width)
        except ValueError as error:
            raise self._error_for_first_faulty(rows) from error

    def _error_for_first_faulty(self, rows: dict[int, str]) -> UserError:
        """Find out why rows could not be parsed, in order to name the line and the cause."""
        for line_number, row in rows.items():
            place = f"line {line_number} of {self._path}"
            words = _words(row)
            if len(words) != self._width:
                return UserError(
                    f"{place} has {len(words)} values, and the first row {self._width}; complete "
                    "or remove the one that is wrong, or put # before it"
                )
            for word in words:
                if not _NUMBER.fullmatch(word):
                    return UserError(
                        f"{place} has {word[:_MAX_QUOTED_CHARACTERS]!r}, which is no number; "
                        "correct it, or put # before the line"
                    )
        return UserError(f"{self._path} is no table of numbers; write it with numpy.savetxt")


def open_table(path: Path, open_files: contextlib.ExitStack) -> TextTable | None:
    """Open a file as a table, or return None if it is not text."""
    is_gzipped = first_bytes(path).startswith(_GZIP_SIGNATURE)
    open_bytes: Any = gzip.open if is_gzipped else open
    stream = open_files.enter_context(open_bytes(path, "rb"))
    head = stream.read(_SNIFFED_BYTES)
    stream.seek(0)

    encoding = encoding_of(head)
    is_text = bool(head) and not _CONTROL_CHARACTER.search(head.decode(encoding, "replace"))
    if is_text:
        return TextTable(path, io.TextIOWrapper(stream, encoding, errors="replace"))
    if is_gzipped:
        raise UserError(f"{path} is gzipped, and not text; unpack it with gunzip")
    return None


def _dialect_of(line: str) -> Dialect:
    """Return the dialect in which a line is written, supposing that it is a row of numbers."""
    dialect = dict(_COMMON_REPLACEMENTS)
    if _LINE_WITH_DECIMAL_COMMAS.fullmatch(line[:_SEARCHED_CHARACTERS]):
        dialect[","] = "."
    exponent = _FORTRAN_EXPONENT.search(line)
    if exponent:
        dialect[exponent["letter"]] = "e"
    return dialect


def _in_plain_form(line: str, dialect: Dialect) -> str:
    for character, replacement in dialect.items():
        line = line.replace(character, replacement)
    if "#" in line:
        line = _SPREADSHEET_ERROR_MARK.sub("", line)
    return line.strip()


def _words(row: str) -> list[str]:
    """Split a row in plain form, without any comment at its end."""
    return row.partition("#")[0].split()


def _may_be_row(line: str, plain_form: str) -> bool:
    """Tell whether a line is neither empty, nor a comment, nor an assignment."""
    if not plain_form or plain_form.startswith(_COMMENT_MARKS):
        return False
    return not has_assignment(line[:_SEARCHED_CHARACTERS].partition("#")[0])


def _is_row_of_values(line: str, dialect: Dialect) -> bool:
    """Tell a row of the table from a title, a comment, an assignment or the names of columns."""
    row = _in_plain_form(line, dialect)
    if not _may_be_row(line, row):
        return False
    words = _words(row)
    # Most words must be numbers, but not all, so that a faulty first row is reported, not skipped.
    number_count = sum(1 for word in words if _START_OF_NUMBER.match(word))
    return 2 * number_count > len(words) and not _are_column_numbers(words)


def _are_column_numbers(words: list[str]) -> bool:
    """Tell whether these are 0, 1, 2, 3, ... or 1, 2, 3, 4, ..., as in the header of pandas."""
    if len(words) <= 3:
        return False
    numbers = [str(number) for number in range(len(words) + 1)]
    return words in (numbers[:-1], numbers[1:])
