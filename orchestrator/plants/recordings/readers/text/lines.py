"""Lines of text from a file in any usual encoding, packed or not, within the stated limits."""

import codecs
import contextlib
import gzip
import io
import re
import zlib
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from pathlib import Path

from orchestrator.plants.recordings.readers.source import Source
from plant_models.errors import InputError

MAX_LINE_CHARACTERS = 2**20
MAX_GZIP_RATIO = 200
GZIP_ALLOWANCE_BYTES = 2**22
_CHUNK_BYTES = 2**19
_CONTROL = re.compile(rb"[\0-\x08\x0e-\x19]")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
CODE_PAGES = ("cp1251", "gb18030", "cp932", "cp949", "big5", "cp1253", "cp866", "koi8-r")
"""Those of other scripts than Latin, which can be told apart."""
LATIN_CODE_PAGES = ("cp1252", "cp1250", "cp1254", "cp1257", "cp850")


@dataclass(frozen=True)
class Lines:
    first: int
    """The number of the first, counted from 1."""
    lines: list[str]
    unfinished: bool = False
    """Whether this is the file's last line, and has no line end."""
    cut: bool = False
    """Whether the packed data broke off here."""
    encoding: str | None = None


def read_lines(
    path: Path, encoding: str | None = None, start_byte: int = 0
) -> Generator[Lines, None, None]:
    """The whole file, a few lines at a time, without their line ends."""
    decoder, rest, number, cut = None, "", 1, False
    with contextlib.closing(_read_bytes(path, start_byte)) as chunks:
        try:
            for chunk in chunks:
                if decoder is None:
                    encoding = encoding or _encoding(path, chunk)
                    codec = codecs.getincrementaldecoder(encoding)
                    decoder = io.IncrementalNewlineDecoder(codec("replace"), translate=True)
                lines = (rest + decoder.decode(chunk).replace("\ufeff", "")).split("\n")
                if len(lines[0]) > MAX_LINE_CHARACTERS:  # the others are shorter than a chunk
                    raise InputError(
                        f"{path}: line {number} is past the limit of "
                        f"{MAX_LINE_CHARACTERS} characters"
                    )
                rest = lines.pop()
                yield Lines(number, lines, encoding=encoding)
                number += len(lines)
        except EOFError:
            cut = True
        except (OSError, zlib.error, UnicodeError) as error:
            cause = getattr(error, "strerror", None) or f"cannot read it: {error}"
            raise InputError(f"{path}: {cause}") from error
    ended = decoder is not None and decoder.decode(b"", final=True).endswith("\n")
    # A logger that lost power leaves zeros, and DOS programs an end-of-file mark.
    yield Lines(number, [rest.rstrip("\0\x1a")], unfinished=not ended, cut=cut)


def decode(source: Source, raw: bytes) -> tuple[str, str]:
    """A small file's text, with plain line ends, and its encoding."""
    encoding = source.settings.encoding or _encoding(source.path, raw)
    text = raw.decode(encoding, "replace").replace("\ufeff", "")
    return text.replace("\r\n", "\n").replace("\r", "\n"), encoding


def note_code_page(source: Source, encoding: str) -> None:
    """A code page is only ever a guess, though most agree on µ and °."""
    names = "".join(each.name + each.unit for each in source.columns)
    guessed = source.settings.encoding is None and not encoding.startswith("utf")
    if guessed and not re.sub("[µμ°]", "", names).isascii():
        source.code_page = encoding
        source.warn(f"it is read as {encoding}; if names look wrong, set recording.encoding")


def _read_bytes(path: Path, start_byte: int) -> Generator[bytes, None, None]:
    with path.open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
        file.seek(start_byte)
        if not packed:
            yield from iter(lambda: file.read(_CHUNK_BYTES), b"")
            return
        with gzip.GzipFile(fileobj=file) as unpacked:
            for chunk in _gathered(unpacked):
                if unpacked.tell() > GZIP_ALLOWANCE_BYTES + MAX_GZIP_RATIO * file.tell():
                    raise InputError(
                        f"{path}: it unpacks past the limit of {MAX_GZIP_RATIO} times its size; "
                        "if it is a real recording, unpack it first"
                    )
                yield chunk


def _gathered(file: gzip.GzipFile) -> Iterator[bytes]:
    """Unlike `read`, this keeps all that came before a break in the packed data."""
    chunk = b""
    try:
        while piece := file.read1(_CHUNK_BYTES - len(chunk)):
            chunk += piece
            if len(chunk) == _CHUNK_BYTES:
                yield chunk
                chunk = b""
    except EOFError:
        yield chunk
        raise
    yield chunk


def _encoding(path: Path, head: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    start = head[:1024].rstrip(b"\0")
    even_zeros, odd_zeros = start[::2].count(0), start[1::2].count(0)
    if max(even_zeros, odd_zeros) > len(start) / 4 + min(even_zeros, odd_zeros):
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    if len(_CONTROL.findall(start)) > len(start) / 20:
        raise InputError(f"{path}: it is not text, nor in a format that can be read")
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(head)
    stray, foreign = text.count("\ufffd"), len(text) - len(text.encode("ascii", "ignore"))
    return _code_page(head) if stray > foreign / 4 else "utf-8"


def _code_page(head: bytes) -> str:
    """Latin script has a foreign letter here and there; other scripts have whole words of them."""
    if not re.search(rb"[\x80-\xff]{3}", head):
        return LATIN_CODE_PAGES[0]
    import chardet

    words = re.findall(rb"[\x80-\xff][\x40-\xff]*", head)[:1000]
    found = chardet.detect(b" ".join(words), include_encodings=[*CODE_PAGES, LATIN_CODE_PAGES[0]])
    return codecs.lookup(found["encoding"] or LATIN_CODE_PAGES[0]).name
