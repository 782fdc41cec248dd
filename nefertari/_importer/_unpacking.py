"""Gives the importer a file that it can read more than once, or says what else the file is."""

import contextlib
import gzip
import mmap
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

import click

from nefertari._importer._records import ImportAborted

_GZIP, _ZIP, _OLE = b"\x1f\x8b", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_RESAVE = "save it as CSV or .xlsx"
_UNREADABLE = {
    rb"BZh\d1AY&SY|\xfd7zXZ|\x28\xb5\x2f\xfd|\x1f\x8b": "compressed: unpack it",
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar(\x00|  \x00)": "an archive: unpack it",
    rb"%PDF-": f"a PDF document: {_RESAVE}",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)\b": f"HTML or XML: {_RESAVE}",
}
#: By a name in the archive.
_OTHER_WORKBOOKS = {
    "xl/workbook.bin": "a binary workbook (.xlsb)",
    "content.xml": "an OpenDocument file (.ods)",
    "Index/Document.iwa": "a Numbers document",
}


@contextlib.contextmanager
def unpacked(file: str) -> Iterator[tuple[Path, Path]]:
    """The file, or a copy if it is a pipe or gzipped; and the name that its rejects go by."""
    path = name = Path(file)
    with contextlib.ExitStack() as stack:

        def temporary(name: str) -> Path:
            return Path(stack.enter_context(tempfile.TemporaryDirectory()), name)

        if file == "-" or not path.is_file():
            path, name = temporary("stdin"), Path("stdin")
            with click.open_file(file, "rb") as pipe, path.open("wb") as copy:
                shutil.copyfileobj(pipe, copy)
        if _start(path).startswith(_GZIP):
            name = name.with_suffix("") if name.suffix.lower() == ".gz" else name
            packed, path = path, temporary(name.name)
            try:
                with gzip.open(packed) as source, path.open("wb") as copy:
                    shutil.copyfileobj(source, copy)
            except (EOFError, gzip.BadGzipFile, zlib.error) as error:
                raise ImportAborted(f"The gzip file is cut short or damaged: {error}") from None
        yield path, name


def is_workbook(path: Path) -> bool:
    """Whether it is an .xlsx file. Raises ImportAborted if it is neither that nor text."""
    start = _start(path)
    for magic, what in _UNREADABLE.items():
        if re.match(magic, start, re.DOTALL):
            raise ImportAborted(f"The file is {what} first")
    if start.startswith(_OLE):
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            if data.find("EncryptedPackage".encode("utf-16-le")) >= 0:
                raise ImportAborted("The workbook has a password: save a copy without one first")
        raise ImportAborted(f"The file is an Excel 97-2003 workbook (.xls): {_RESAVE} first")
    if not start.startswith(_ZIP):
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        raise ImportAborted(
            f"The file is a workbook or ZIP archive that is cut short or damaged: {_RESAVE} again"
        ) from None
    for name, what in _OTHER_WORKBOOKS.items():
        if name in names:
            raise ImportAborted(f"The file is {what}: {_RESAVE} first")
    if not any(name.startswith("xl/") for name in names):
        raise ImportAborted("The file is a ZIP archive, and no workbook: unpack it first")
    return True


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(512)
