"""Read a TOML file as editors and web pages leave it, within the stated limits."""

import codecs
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from orchestrator.scenario.units_hint import syntax_hint
from plant_models.errors import InputError

MAX_SCENARIO_BYTES = 2**20
MAX_STORED_BYTES = 2**26
"""For a run folder's scenario, which has every key written out."""
MAX_DEPTH = 32
_QUOTED_OR_COMMENT = (
    r'"{3}(?:\\.|[^\\])*?"{3,5}'
    r"|'{3}.*?'{3,5}"
    r'|"(?:\\.|[^"\\\n])*+"?'
    r"|'[^'\n]*+'?|#[^\n]*+"
)
_ODD_SPACES = "\u00a0\u2000-\u200a\u202f\u205f\u3000"
_INVISIBLE = "\u00ad\u200b-\u200f\u2060\ufeff"


def read_toml(path: Path) -> dict[str, Any]:
    """With any byte order mark, encoding, line ends or kind of space."""
    try:
        is_stored = (path.parent / "summary.json").is_file()
        limit = MAX_STORED_BYTES if is_stored else MAX_SCENARIO_BYTES
        with path.open("rb") as file:
            raw = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    if len(raw) > limit:
        raise InputError(f"{path}: it is past the limit of {limit >> 20} MiB")
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    text = with_plain_spaces(re.sub(r"\r\n?", "\n", text))
    # The parser's time grows with the square of a key's depth.
    bare = re.sub(_QUOTED_OR_COMMENT, "x", text, flags=re.DOTALL)
    if deep := re.search(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{MAX_DEPTH}}}", bare):
        raise InputError(f"{path}: the key …{deep[0][:40]}… is past the limit of {MAX_DEPTH} parts")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hint = syntax_hint(text, error) or _odd_sign_hint(bare)
        raise InputError(f"{path}: not valid TOML: {error}{hint}") from error


def with_plain_spaces(text: str) -> str:
    """Text that is pasted from a page has no-break spaces, and others. Quoted ones stay."""
    if text.isascii():
        return text
    odd = rf"({_QUOTED_OR_COMMENT})|([{_ODD_SPACES}])|[{_INVISIBLE}]"
    return re.sub(odd, lambda found: found[1] or (" " if found[2] else ""), text, flags=re.DOTALL)


def _odd_sign_hint(bare: str) -> str:
    """Such as a typeset minus or quotation mark, which looks like the plain one."""
    if not (odd := re.search(r"[^\0-\x7f]", bare)):
        return ""
    name = unicodedata.name(odd[0], "a sign").lower()
    return f"; it has {odd[0]} ({name}, U+{ord(odd[0]):04X}) outside plain quotation marks"
