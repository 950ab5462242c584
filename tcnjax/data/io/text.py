"""The bytes of a file to UTF-8 text: unpacking and encodings."""

import codecs
import gzip
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from tcnjax.config import limits
from tcnjax.data.io.code_pages import guess_code_page
from tcnjax.errors import InputError

_LONGEST_LINE = 2**22  # bytes
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def check_unpacked(path: Path, size: int) -> None:
    """Refuse a packed file that has grown to ``size`` bytes."""
    allowed = max(limits.UNPACKED_FREE, limits.UNPACKED_RATIO * path.stat().st_size)
    if size > (limit := min(allowed, limits.UNPACKED_BYTES)):
        raise InputError(
            f"{path} unpacks to over {limit // 2**20:,} MiB, the limit for a file of its size. "
            "Unpack it yourself, or save the table as Parquet."
        )


def read_text(path: Path, encoding: str | None) -> tuple[bytes, str | None]:
    """The file as UTF-8 without a byte-order mark, and its encoding if that had to be guessed."""
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        whole = bytearray()
        with gzip.open(path) as file:
            while piece := file.read(2**24):
                whole += piece
                check_unpacked(path, len(whole))
        data = bytes(whole)
    encoding, guessed = _encoding_of(data, path, encoding)
    if encoding is not None:
        with _decoding(path, encoding):
            data = data.decode(encoding).encode()
    return _without_marks(data).removesuffix(b"\x1a"), guessed


def unpacked(path: Path) -> IO[bytes]:
    """The file, opened through gzip if it is packed."""
    with path.open("rb") as file:
        opener: Any = gzip.open if file.read(2) == b"\x1f\x8b" else open
    return opener(path, "rb")


def text_blocks(path: Path, encoding: str | None, size: int) -> Iterator[tuple[bytes, str | None]]:
    """``read_text``, about ``size`` bytes at a time. The first that is not UTF-8 is guessed on."""
    decoder, guessed = None, None
    with unpacked(path) as file:
        while data := file.read(size) + file.readline(_LONGEST_LINE):
            if decoder is None:
                encoding, guessed = _encoding_of(data, path, encoding)
            if encoding is not None:
                with _decoding(path, encoding):
                    decoder = decoder or codecs.getincrementaldecoder(encoding)()
                    data = decoder.decode(data).encode()
            yield _without_marks(data).removesuffix(b"\x1a"), guessed


def _encoding_of(data: bytes, path: Path, given: str | None) -> tuple[str | None, str | None]:
    """The encoding, or None for UTF-8; and the same again if it is a guess."""
    encoding = given or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and (b"\0" in data[:1000] or not _is_utf8(data)):
        return (guessed := _guess(data, path)), guessed
    return encoding, None


@contextmanager
def _decoding(path: Path, encoding: str) -> Iterator[None]:
    try:
        yield
    except (UnicodeError, LookupError) as error:
        raise InputError(
            f"{path} is not {encoding} text ({error}). Pass its encoding (--encoding)."
        ) from error


def _without_marks(data: bytes) -> bytes:
    while data.startswith(codecs.BOM_UTF8):
        data = data[len(codecs.BOM_UTF8) :]
    return data


def _is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeDecodeError:
        return False


def _check_not_broken_utf8(data: bytes, path: Path) -> None:
    """A code page would garble every accent of a UTF-8 file that has a few stray bytes."""
    text = data.decode(errors="replace")
    stray = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", "ignore")) >= 5 * stray:
        line = text.count("\n", 0, text.index("\ufffd")) + 1
        raise InputError(f"{path} is UTF-8, but line {line} has a byte that is not. Correct it.")


def _guess(data: bytes, path: Path) -> str:
    head = data[:1000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    if b"\0" not in head:
        _check_not_broken_utf8(data, path)
        return guess_code_page(data, path)
    line = head.count(b"\n", 0, head.index(b"\0")) + 1
    raise InputError(
        f"{path} is not a table in a known format: line {line} has a zero byte. If it is text, "
        "remove that, or pass its encoding."
    )
