"""Text as people save it: the one place that decodes it, a line at a time."""

import csv
import io
from collections.abc import Iterator
from pathlib import Path

from vitalgate.api._errors import VitalgateError

_SNIFFED_BYTES = 1 << 20
_MAX_PIPED_BYTES = 1 << 28
_MAX_LINE = 1 << 20
_ARCHIVES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")
# The likelier comes first. A table of numbers has too few letters to tell more code pages apart:
# with them, "°C" is taken for one Korean letter. Most others have ° and µ where these two do.
_ENCODINGS = ["utf_8", "utf_32", "utf_16", "utf_16_le", "utf_16_be", "cp1252", "cp1251"]
_MAX_CHAOS = 3.5  # By the library's measure. UTF-16 that is taken for UTF-8 scores 4.


class TextFile:
    """A text file of any size, in Unicode or a Windows code page.

    Each method reads it from the start.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            with path.open("rb") as file:
                # A pipe can be read only once, so all that it holds is kept.
                self._piped = None if file.seekable() else file.read(_MAX_PIPED_BYTES + 1)
                start = (self._piped or file.read(_SNIFFED_BYTES))[:_SNIFFED_BYTES]
        except OSError as error:
            raise VitalgateError(f"{path}: {error.strerror}") from None
        if len(self._piped or b"") > _MAX_PIPED_BYTES:
            raise VitalgateError(f"{path}: more than the limit of 256 MiB for a pipe; use a file")
        if start.startswith(_ARCHIVES):
            cause = "a workbook or an archive, not text; unpack it, or save it as CSV"
            raise VitalgateError(f"{path}: {cause}")
        if (encoding := _encoding_of(start)) is None:
            raise VitalgateError(f"{path}: binary data or damaged text; export it as UTF-8 CSV")
        self.encoding = encoding

    @property
    def guessed(self) -> bool:
        """The file is not Unicode, and nothing in it says which code page it is in."""
        return not self.encoding.startswith("utf")

    def lines(self) -> Iterator[str]:
        """Each line, with whatever ends it."""
        number = 0
        try:
            raw = self.path.open("rb") if self._piped is None else io.BytesIO(self._piped)
            with io.TextIOWrapper(raw, self.encoding, "replace", newline="") as file:
                ended_in_return = False
                while line := file.readline(_MAX_LINE):
                    if ended_in_return and line == "\r\n":  # A serial log's CR CR LF is one end.
                        ended_in_return = False
                        continue
                    number, ended_in_return = number + 1, line[-1] == "\r"
                    if len(line) == _MAX_LINE:
                        raise self._error(number, "longer than the limit of a million characters")
                    yield line.lstrip("\ufeff").rstrip("\x1a\0")
        except OSError as error:
            raise VitalgateError(f"{self.path}: {error.strerror}") from None

    def records(self, separator: str) -> Iterator[tuple[int, list[str]]]:
        """Each row's trimmed cells, with the line that it starts on. A space means any blanks."""
        ended = False

        def lines() -> Iterator[str]:
            nonlocal ended
            found = self.lines()
            yield from (" ".join(line.split()) for line in found) if separator == " " else found
            ended = True

        reader = csv.reader(lines(), delimiter=separator, skipinitialspace=True)
        line = 1
        try:
            for cells in reader:
                if ended:  # The quoted cell has swallowed every row below it.
                    raise self._error(line, "a quotation mark is never closed")
                yield line, [cell.strip() for cell in cells]
                line = reader.line_num + 1
        except csv.Error as error:
            endless = "a quotation mark is never closed, or a cell is far too long"
            raise self._error(line, endless if "limit" in str(error) else str(error)) from None

    def _error(self, line: int, cause: str) -> VitalgateError:
        return VitalgateError(f"{self.path}, line {line}: {cause}")


def _encoding_of(start: bytes) -> str | None:
    from charset_normalizer import from_bytes  # Slow to import, and most plugins read no file.

    while len(start) > _SNIFFED_BYTES // 2 and not start[-2:].isascii():
        start = start[:-4]  # The sample must not end in half a character.
    matches = from_bytes(
        start, threshold=_MAX_CHAOS, cp_isolation=_ENCODINGS, preemptive_behaviour=False
    )
    # The library's own `best` is too ready to take "René" for Cyrillic, even in valid UTF-8.
    ranked = [
        (not (each.bom or name == "utf_8"), each.chaos, _ENCODINGS.index(name))
        for each in matches
        for name in each.could_be_from_charset
    ]
    return _ENCODINGS[min(ranked)[-1]].replace("_", "-") if ranked else None
