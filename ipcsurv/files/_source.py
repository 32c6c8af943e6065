"""A file that is being read: unpacking it, choosing among its columns, and saying what is wrong with it."""

import bz2
import codecs
import gzip
import importlib
import lzma
import shutil
import tempfile
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import IO, Any

from ipcsurv._checks import few, suggest
from ipcsurv.exceptions import InputError

_STREAMS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
_STREAMS |= {b"BZh%d1AY" % level: bz2.open for level in range(1, 10)}
_PACKED = (".gz", ".gzip", ".bz2", ".xz", ".zip")
_DATA = (".dta", ".sav", ".zsav", ".por", ".sas7bdat", ".xpt", ".csv", ".tsv", ".tab", ".parquet", ".dat")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


@dataclass(frozen=True)
class DataFile:
    """``path`` holds the bytes, ``name`` is what the user called the file, and ``columns`` what they want."""

    path: Path
    name: str
    suffix: str
    columns: list[str] | None = None

    def head(self, n: int = 80) -> bytes:
        with self.path.open("rb") as file:
            return file.read(n)

    def tail(self, n: int) -> bytes:
        with self.path.open("rb") as file:
            file.seek(max(self.size - n, 0))
            return file.read()

    @property
    def size(self) -> int:
        return self.path.stat().st_size

    def chosen(self, names: Sequence[str]) -> list[str]:
        """Return the columns to read, in the order asked for."""
        times = Counter(names)
        wanted = list(names) if self.columns is None else self.columns
        if absent := [name for name in wanted if name not in times]:
            hint = suggest(absent[0], names) or f" Its columns are {few(names)}."
            raise InputError(f"{self.name} has no column {few(absent)}.{hint}")
        if repeated := [name for name in dict.fromkeys(wanted) if times[name] > 1]:
            raise InputError(
                f"{self.name} has more than one column named {few(repeated)}. Rename the copies in the "
                "file, or list the other columns in columns=."
            )
        return wanted

    def damaged(self, why: object) -> InputError:
        return InputError(
            f"{self.name} is damaged or cut off: {str(why).rstrip('.')}. Download or copy it again."
        )

    def require(self, module: str) -> Any:
        try:
            return importlib.import_module(module)
        except ImportError:
            raise ImportError(
                f"Reading {self.name} needs {module.partition('.')[0]}. "
                "Install it with: pip install 'ipcsurv[files]'"
            ) from None

    def encoding(self) -> str:
        """Find how a text file is encoded. One that is not Unicode is taken to come from Windows."""
        head = self.head(1000)
        for mark, encoding in _MARKS.items():
            if head.startswith(mark):
                return encoding
        for encoding, high in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
            if high.count(0) > 0.8 * len(high) and head.count(0) < 0.6 * len(head):
                return encoding
        return next(name for name in ("utf-8", "cp1252", "latin-1") if self._decodes_as(name))

    def _decodes_as(self, encoding: str) -> bool:
        decoder = codecs.getincrementaldecoder(encoding)()
        with self.path.open("rb") as file:
            try:
                while block := file.read(2**20):
                    decoder.decode(block)
            except UnicodeDecodeError:
                return False
        return True


@contextmanager
def unpacked(path: Path, columns: list[str] | None = None) -> Iterator[DataFile]:
    """Open a file. A compressed one is unpacked into a private temporary folder, and removed afterwards."""
    plain = path.with_suffix("") if path.suffix.lower() in _PACKED else path
    source = DataFile(path, path.name, plain.suffix.lower(), columns)
    head = source.head()
    if not head:
        raise source.damaged("it is empty")
    opener = next((opener for mark, opener in _STREAMS.items() if head.startswith(mark)), None)
    if opener is None and not head.startswith(b"PK\x03\x04"):
        yield source
        return
    with tempfile.TemporaryDirectory() as folder:
        target = Path(folder, "unpacked")
        try:
            with _member(source) if opener is None else opener(path) as packed, target.open("wb") as file:
                shutil.copyfileobj(packed, file)
                suffix = PurePosixPath(packed.name).suffix.lower() if opener is None else source.suffix
        except (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, OSError) as error:
            if getattr(error, "errno", None):  # A full disk is no fault of the file's.
                raise
            raise source.damaged(f"it cannot be unpacked ({error})") from None
        yield replace(source, path=target, suffix=suffix)


@contextmanager
def _member(source: DataFile) -> Iterator[IO[bytes]]:
    """Open the one data file of a zip archive, which may also hold a codebook."""
    with zipfile.ZipFile(source.path) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        if "[Content_Types].xml" in names:
            raise InputError(f"{source.name} is a workbook. Use pandas.read_excel, or save it as CSV.")
        data = [name for name in names if name.lower().endswith(_DATA)] or names
        if len(data) != 1:
            raise InputError(f"{source.name} holds several files ({few(data)}). Unpack it and name one.")
        try:
            member = archive.open(data[0])
        except (RuntimeError, NotImplementedError) as error:
            raise InputError(f"{source.name} cannot be unpacked here ({error}). Unpack it first.") from None
        with member:
            yield member
