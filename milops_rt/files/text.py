"""Decoding a user's text file, whatever saved it."""

import codecs
from pathlib import Path

from milops_rt.errors import InputError

MEGABYTE = 1_000_000


def read_bytes(path: Path, *, limit_mb: int) -> bytes:
    try:
        with path.open("rb") as file:
            too_large = path.stat().st_size > limit_mb * MEGABYTE
            data = b"" if too_large else file.read(limit_mb * MEGABYTE + 1)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read ({error.strerror}). Check the path and its permissions."
        ) from None
    if too_large or len(data) > limit_mb * MEGABYTE:
        raise InputError(
            f"{path}: larger than the limit of {limit_mb} MB. Check that it is the right file, "
            "or cut it down."
        )
    return data


def decode(data: bytes, path: Path) -> str:
    """Text with `\\n` line ends, from UTF-8, UTF-16 or cp1252."""
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text.rstrip("\0") or text == "\0":
        raise InputError(f"{path}: not a text file in UTF-8, UTF-16 or cp1252. Save it as UTF-8.")
    return text.rstrip("\0\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path, *, limit_mb: int) -> str:
    return decode(read_bytes(path, limit_mb=limit_mb), path)


def _encoding(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    head = data[:200]
    if head[1::2].count(0) > len(head) // 4:
        return "utf-16-le"
    if head[0::2].count(0) > len(head) // 4:
        return "utf-16-be"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8-sig"
