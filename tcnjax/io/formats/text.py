"""The bytes of a file to UTF-8 text."""

import gzip
import io
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from tcnjax.config import limits
from tcnjax.errors import InputError

_PIECE = 2**24  # characters that are read at once


def check_unpacked(path: Path, size: int) -> None:
    """Refuse a packed file that has grown to ``size`` bytes."""
    allowed = max(limits.UNPACKED_FREE, limits.UNPACKED_RATIO * path.stat().st_size)
    if size > (limit := min(allowed, limits.UNPACKED_BYTES)):
        raise InputError(
            f"{path} unpacks to over {limit // 2**20:,} MiB, the limit for a file of its size. "
            "Unpack it yourself, or save the table as Parquet."
        )


def unpacked(file: io.BufferedReader) -> Any:
    """The file, through gzip if it is packed."""
    return gzip.open(file) if file.peek(2).startswith(b"\x1f\x8b") else file


def text_blocks(path: Path, encoding: str | None, size: int = _PIECE) -> Iterator[bytes]:
    """The file as UTF-8 without a byte-order mark, about ``size`` characters at a time."""
    try:
        with (
            path.open("rb") as file,
            io.TextIOWrapper(unpacked(file), encoding or "utf-8", newline="") as text,
        ):
            while block := text.read(size) + text.readline(_PIECE):
                if "\0" in block[:1000]:
                    raise UnicodeError("it has a zero byte")
                yield block.lstrip("\ufeff").removesuffix("\x1a").encode()
    except (UnicodeError, LookupError) as error:
        cause = str(error)
        if isinstance(error, UnicodeDecodeError):
            cause = f"it has {error.object[max(error.start - 12, 0) : error.end + 12]!r}"
        raise InputError(
            f"{path} is not {encoding or 'UTF-8'} text: {cause}. Save it as UTF-8, or pass its "
            "encoding (--encoding), such as cp1252 for Western Europe, cp1250 for Central Europe, "
            "cp1251 for Cyrillic, or utf-16."
        ) from error


def whole_text(path: Path, blocks: Iterable[bytes]) -> bytes:
    """All of a file's ``text_blocks``. One that unpacks to far too much is refused."""
    kept, size = [], 0
    for block in blocks:
        kept.append(block)
        size += len(block)
        if path.is_file() and size > 4 * path.stat().st_size:  # no encoding grows by so much
            check_unpacked(path, size)
    return b"".join(kept)
