"""Text as people and Fortran programs save it. Every reader decodes through here."""

import codecs
import math
import re
from pathlib import Path

from brpa_mpi.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Word processors' spaces and minus signs, stray byte-order marks, and DOS's end of file.
_LOOKALIKES = {0xA0: " ", 0x202F: " ", 0x2009: " ", 0x2212: "-", 0xFEFF: "", 0x200B: "", 0x1A: ""}
# Fortran writes D or Q for E, and drops the letter before an exponent of three digits.
# Mathematica writes *^, which the QM9 data set has kept.
_NUMBER = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+))(?:(?:[edq]|\*\^)([+-]?\d+)|([+-]\d{3}))?", re.I | re.A
)


def read_bytes(path: Path, count: int = -1) -> bytes:
    try:
        if not path.is_file() and path.exists():
            raise InputError(f"{path}: not a regular file")
        with path.open("rb") as file:
            return file.read(count)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', error)}") from None


def decode(data: bytes, errors: str = "strict") -> str:
    """UTF-8, -16 or -32, else Latin-1, with lines that end in \\n."""
    head = data[:200]
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[0::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8", errors)
    except UnicodeDecodeError:
        text = data.decode("latin-1")
    if not text.isascii() or "\x1a" in text:
        text = text.translate(_LOOKALIKES)
    return re.sub("\r+\n|\r", "\n", text) if "\r" in text else text


def read_text(path: Path, most_bytes: float) -> str:
    read_bytes(path, 0)
    if path.stat().st_size > most_bytes:
        raise InputError(f"{path}: larger than {most_bytes / 1e6:.0f} MB, the limit for its kind")
    text = decode(read_bytes(path)).rstrip("\0")
    if "\0" in text:
        raise InputError(f"{path}: not a text file; unpack it if it is compressed")
    if not text.strip():
        raise InputError(f"{path}: the file is empty")
    return text


def number(token: str) -> float:
    """A finite number, or a ValueError that says why not."""
    if match := _NUMBER.fullmatch(token):
        value = float(f"{match[1]}e{match[2] or match[3] or 0}")
        if math.isfinite(value):
            return value
    if match or token.lower().lstrip("+-") in ("nan", "inf", "infinity"):
        raise ValueError(f"{shorten(token)} is not finite")
    hint = "; use a decimal point" if _NUMBER.fullmatch(token.replace(",", ".")) else ""
    raise ValueError(f"{shorten(token)} is not a number{hint}")


def shorten(text: str) -> str:
    """`text`, quoted for a message."""
    text = text.strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")


def at_line(path: Path, line: int, cause: object) -> InputError:
    return InputError(f"{path}, line {line}: {cause}")
