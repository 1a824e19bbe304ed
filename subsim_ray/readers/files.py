"""From a path to bytes and text, within the stated limits."""

import codecs
import re
import stat
from collections.abc import Collection
from pathlib import Path

from subsim_ray.model.errors import InputError
from subsim_ray.model.spelling import did_you_mean

MIB = 2**20
MAX_BYTES = 32 * MIB
MAX_CELLS = 1_000_000
MAX_NESTING = 32
TOO_DEEP = f"The file is nested deeper than the limit of {MAX_NESTING} levels."

LINE_END = re.compile(r"\r\n|\r|\n")

# UTF-32's mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = (
    *("utf-8", "cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256"),
    *("gbk", "cp932", "cp949", "cp950", "mac-roman", "cp850"),
)


def read_bytes(path: Path, limit: int = MAX_BYTES) -> bytes:
    """The content of an ordinary file of at most `limit` bytes."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError("This is a folder or a device. Name a file.")
        if status.st_size > limit:
            raise InputError(
                f"The file holds {status.st_size / MIB:,.1f} MiB; the limit is {limit // MIB} MiB."
            )
        return path.read_bytes()
    except FileNotFoundError as error:
        cure = did_you_mean(path.name, (other.name for other in path.parent.glob("*")))
        raise InputError(f"There is no such file. {cure}".rstrip()) from error
    except OSError as error:
        raise InputError(f"The file cannot be read: {error.strerror}.") from error


def check_cells(count: int) -> None:
    """Refuse a table of `count` cells if that is too many."""
    if count > MAX_CELLS:
        raise InputError(
            f"The file has more than the limit of {MAX_CELLS:,} cells. "
            "Keep only the rows and columns that the simulator predicts."
        )


def check_nesting(value: object) -> None:
    """Refuse lists and dicts that lie too deep inside each other."""
    level = [value]
    for _ in range(MAX_NESTING + 1):
        groups = [group for group in level if isinstance(group, dict | list)]
        if not groups:
            return
        level = [item for g in groups for item in (g.values() if isinstance(g, dict) else g)]
    raise InputError(TOO_DEEP)


def decode(
    data: bytes, encoding: str | None = None, words: Collection[str] = ()
) -> tuple[str, str]:
    """The text in `data`, and the name of its encoding.

    Digits and separators are the same bytes in all legacy code pages, so a wrong guess
    cannot change a number. The guess is the first code page in which all of `words` appear.
    Bytes that fit none become U+FFFD.
    """
    encoding = encoding or _unicode_form(data)
    if encoding:
        try:
            return data.decode(encoding).lstrip("\ufeff"), encoding
        except LookupError:
            raise InputError(
                f"'{encoding}' is not an encoding. Examples: utf-8, utf-16, cp1252, gbk."
            ) from None
        except UnicodeDecodeError as error:
            line = data.count(b"\n", 0, error.start) + 1
            raise InputError(f"Line {line} is not {encoding} text. Save as UTF-8.") from None
    try:
        return data.decode("utf-8"), "utf-8"
    except UnicodeDecodeError:
        foreign = [word.casefold() for word in words if not word.isascii()]
    for page in _CODE_PAGES if foreign else ():
        text = data.decode(page, "replace")
        if all(word in text.casefold() for word in foreign):
            return text, page
    # 0xA0 is the no-break space that separates thousands in the Windows code pages.
    return data.replace(b"\xa0", b" ").decode("utf-8", "replace"), "a legacy code page"


def _unicode_form(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside each digit and Latin letter.
    head = data[:2000]
    for zeros, others, encoding in (head[1::2], head[::2], "le"), (head[::2], head[1::2], "be"):
        if zeros.count(0) > len(zeros) / 2 and others.count(0) < len(others) / 10:
            return f"utf-16-{encoding}"
    return None
