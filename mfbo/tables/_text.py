"""Text files as people save them."""

import codecs
import re
import unicodedata
import warnings
from pathlib import Path

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_text(path: Path, megabytes: int, encoding: str | None = None) -> str:
    """The file's text, with `\\n` line ends and no byte-order mark."""
    with path.open("rb") as file:
        raw = file.read(megabytes * 2**20 + 1)
    if len(raw) > megabytes * 2**20:
        raise ValueError(f"{path} is larger than the limit of {megabytes} MB.")
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"SQLite format 3", b"\x1f\x8b")):
        raise ValueError(f"{path} is a workbook, an archive or a database, where plain text is needed.")
    chosen = next((name for mark, name in MARKS if raw.startswith(mark)), encoding) or _unmarked(path, raw)
    try:
        text = raw.decode(chosen)
    except LookupError:
        raise ValueError(f"--encoding {chosen} is not known. Try cp1250, cp1251, shift_jis or gbk.") from None
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise ValueError(
            f"{path}, line {line}: this is not {chosen} text. Save it as UTF-8, or give --encoding."
        ) from None
    text = re.sub(r"\r*\n|\r", "\n", text.replace("\ufeff", "")).rstrip("\x1a\x00")
    return unicodedata.normalize("NFC", text)


def _unmarked(path: Path, raw: bytes) -> str:
    even, odd = raw[0:2000:2].count(0), raw[1:2000:2].count(0)
    if max(even, odd) > len(raw[:2000]) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError:
        readable = raw.decode("utf-8", "replace")
        if sum(c > "\x7f" for c in readable) >= 2 * readable.count("\ufffd"):  # UTF-8 with a stray byte, to report
            return "utf-8"
        warnings.warn(
            f"{path} is not UTF-8, and is read as Windows-1252. Give --encoding if that is wrong.", stacklevel=2
        )
        return "cp1252"
    return "utf-8"


def fold(name: str) -> str:
    """A name without its case, and with one underscore for any run of spaces, hyphens and underscores."""
    return re.sub(r"[\s_\-\u200b]+", "_", unicodedata.normalize("NFKC", name).casefold()).strip("_")


def find(name: str, among: list[str]) -> list[int]:
    """The positions of a name: its exact ones if there are any, or else those that fold to the same."""
    exact = [i for i, each in enumerate(among) if each == name]
    return exact or [i for i, each in enumerate(among) if fold(each) == fold(name)]


def guard(text: str) -> str:
    """Mark text that a spreadsheet would take for a formula, a number, a date or a truth value."""
    months = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
    dated = text[:3].lower() in months and text[-1:].isdigit()
    return "'" + text if text and (not text[0].isalpha() or dated or text.lower() in ("true", "false")) else text


def unguard(text: str) -> str:
    return text[1:] if text.startswith("'") and guard(text[1:]) == text else text
