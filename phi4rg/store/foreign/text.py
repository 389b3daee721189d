"""Tables of numbers as text, plain or gzipped."""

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
from phi4rg.store.foreign.raw import RawArray, Spool, head_of
from phi4rg.store.foreign.stated import scalars_among

_BLOCK, _LONGEST_LINE, _LONGEST_HEADER = 2**23, 2**27, 1000
_GZIP = b"\x1f\x8b\x08"
_COMMENTS = ("#", "%", "//", "!")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1f]")
_STATEMENT = re.compile(r"(\w+)[\"']?\s*[=:]\s*([-+]?(?:\d+[.,]\d+|\d+\.?|\.\d+)(?:[eE][-+]?\d+)?)")
_DECIMAL_COMMA = re.compile(
    r"[^.]*?\d,\d+(?:[eEdD][-+]?\d+)?\"?[;\s]+\"?[-+\u2212]?\d[^.]*|[^.,]*\d,\d+\s*"
)
_PLAIN = dict.fromkeys(";,\"'[]\N{NO-BREAK SPACE}", " ") | {"\N{MINUS SIGN}": "-"}
_FORTRAN_EXPONENT = re.compile(r"[\d.]([dD])[-+]?\d")
_SPREADSHEET_ERROR = re.compile(r"#(?=N/A|[A-Z/0]+[!?])")  # a lost value, and no comment


class Table:
    """The rows of a text, a block at a time. `header` is what comes before them."""

    def __init__(self, path: Path, stream: IO[str]) -> None:
        self._path, self._stream, self._line = path, stream, 0
        self._replacements = _PLAIN
        self.header: list[str] = []

    def _lines(self) -> Iterator[list[str]]:
        while block := self._stream.read(_BLOCK):
            rest = self._stream.readline(_LONGEST_LINE)
            if len(rest) == _LONGEST_LINE:
                raise UserError(f"{self._path} has lines of over 128 MB; write shorter ones")
            yield (block + rest).removesuffix("\n").split("\n")

    def _plain(self, line: str) -> str:
        for old, new in self._replacements.items():
            line = line.replace(old, new)
        return (_SPREADSHEET_ERROR.sub("", line) if "#" in line else line).strip()

    def _begins(self, line: str) -> bool:
        """Whether this is the first row. It decides what a comma means."""
        decimal = {",": "."} if _DECIMAL_COMMA.fullmatch(line[:2000]) else {}
        exponent = {x[1]: "e"} if (x := _FORTRAN_EXPONENT.search(line)) else {}
        self._replacements = _PLAIN | decimal | exponent
        words = self._plain(line).partition("#")[0].split()
        numbers = sum(bool(re.match(r"[-+]?(\.?\d|nan$|inf$)", word, re.I)) for word in words)
        counts = any(words == list(map(str, range(k, len(words) + k))) for k in (0, 1))
        labelled = self._plain(line).startswith(_COMMENTS) or _STATEMENT.search(line[:2000])
        return 2 * numbers > len(words) and not (labelled or (counts and len(words) > 3))

    def _blame(self, rows: list[tuple[int, str]], width: int) -> UserError:
        for number, row in rows:
            words = row.partition("#")[0].split()
            if len(words) != width:
                return UserError(
                    f"line {number} of {self._path} has {len(words)} values, and the first row "
                    f"{width}; complete or remove the one that is wrong, or put # before it"
                )
            for word in words:
                if not re.fullmatch(
                    r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf)", word, re.I | re.A
                ):
                    return UserError(
                        f"line {number} of {self._path} has {word[:20]!r}, which is no number; "
                        "correct it, or put # before the line"
                    )
        return UserError(f"{self._path} is no table of numbers; write it with numpy.savetxt")

    def blocks(self) -> Iterator[np.ndarray]:
        """Arrays of rows, all of one width."""
        width = 0
        for lines in self._lines():
            rows = []
            for line in lines:
                self._line += 1
                if not (width or self._begins(line)):
                    self.header += [line[:2000]][: _LONGEST_HEADER - len(self.header)]
                elif (row := self._plain(line)) and not row.startswith(_COMMENTS):
                    rows.append((self._line, row))
                    width = width or len(row.partition("#")[0].split())
            if rows:
                try:
                    yield np.loadtxt([row for _, row in rows]).reshape(len(rows), width)
                except ValueError as error:
                    raise self._blame(rows, width) from error


def open_table(path: Path, files: contextlib.ExitStack) -> Table | None:
    """The table in a file, if it is text."""
    zipped = head_of(path).startswith(_GZIP)
    stream: Any = files.enter_context(gzip.open(path) if zipped else path.open("rb"))  # noqa: SIM115
    head = stream.read(2**12)
    stream.seek(0)
    if not head or _CONTROL.search(head.decode(encoding := encoding_of(head), "replace")):
        if zipped:
            raise UserError(f"{path} is gzipped, and not text; unpack it with gunzip")
        return None
    return Table(path, io.TextIOWrapper(stream, encoding, "replace"))


def _is_whole(column: np.ndarray) -> bool:
    return bool(np.all(column == np.round(column)))


def open_text(path: Path, key: str | None, files: contextlib.ExitStack) -> RawArray | None:
    """The rows of a table, less a column that counts them, with the couplings in its header."""
    if path.is_dir() or (table := open_table(path, files)) is None:
        return None
    spool, rows, width = Spool(path, np.dtype(np.float32), files), 0, 0
    counted, last = None, -np.inf
    for block in table.blocks():
        counts = _is_whole(block[:, 0]) and bool(np.all(np.diff(block[:, 0], prepend=last) > 0))
        if counted is None:
            counted = counts and block.shape[1] > 1 and not _is_whole(block[:, 1:])
        values, last = block[:, counted:], block[-1, 0]
        if (counted and not counts) or (len(block) > 3 and not rows and _is_whole(values[:, 0])):
            raise UserError(
                f"{path} has a column of whole numbers that does not count its rows; keep only the "
                "values of the fields"
            )
        spool.append(np.clip(values, -1e30, 1e30, where=np.isfinite(values), out=values))
        rows, width = rows + len(block), values.shape[1]
    if not rows:
        raise UserError(f"{path} is text with no rows of numbers; give a file of fields")
    stated = (
        (k, x.replace(",", ".")) for line in table.header for k, x in _STATEMENT.findall(line)
    )
    return RawArray((rows, width), np.dtype(np.float32), spool.flat, scalars_among(path, stated))
