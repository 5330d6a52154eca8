"""Make an FMU of a user's C file, so that it runs as any other estimator FMU does."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from estimator_node.estimators.base import ArmSetup
from orchestrator.embedding.fmu_wrapper import wrapped
from orchestrator.embedding.header import HEADER, Interface, header_text, with_flags
from orchestrator.embedding.members import Member, estimate_members, sample_members
from plant_models.errors import InputError, RunError

MAX_SOURCE_BYTES = 2**26
_STATE_BYTES = 2**24
_FOLDER = "own"  # so that none of the user's files takes the place of one of the wrapper's
_COMMENT = re.compile(r"/\*.*?\*/|//[^\n]*", re.DOTALL)
_INCLUDE = re.compile(r'^[ \t]*#[ \t]*include[ \t]*"([^"\n]+)"', re.MULTILINE)
# The wrapper cannot see a state that the C file defines, so it keeps room for a large one.
_ROOM = f"struct mmc_state {{ long double room[{_STATE_BYTES} / sizeof(long double)]; }};\n"
_FITS = f"typedef char mmc_state_is_too_large[sizeof(mmc_state) <= {_STATE_BYTES} ? 1 : -1];\n"


def fmu_of_c_file(path: Path, label: str, setup: ArmSetup) -> bytes:
    """With no `mmc_estimator.h` of its own, the file gets one for this scenario."""
    found = read_with_includes(path, label)
    root = Path(os.path.commonpath([each.parent for each in found]))
    names = {each: f"{_FOLDER}/{each.relative_to(root).as_posix()}" for each in found}
    sources = {names[each]: text for each, text in found.items()}
    header = next((names[each] for each in found if each.name == HEADER), HEADER)
    possible = Interface(with_flags(sample_members(setup)), estimate_members(setup))
    if header == HEADER:
        state = "typedef struct mmc_state mmc_state;"
        sources[HEADER] = header_text("For your estimator.", setup, possible, state).encode()
    declared = _code(sources[header])
    own = (_code(text) for each, text in found.items() if each.name != HEADER)
    if setup.converter.has_full_bridges and not any(re.search(r"\blevels\b", text) for text in own):
        raise InputError(f"{label}: it does not read levels, so it knows only half bridges")
    _check_modules(declared, label, setup.converter.modules)
    interface = Interface(
        _members(declared, "mmc_sample", possible.sample, ("v_arm", "i_arm", "gates"), label),
        _members(declared, "mmc_estimate", possible.estimate, ("voltage_v",), label),
    )
    hidden = not _struct(declared, "mmc_state") and re.search(r"struct\s+mmc_state\b", declared)
    main = f'#include "{next(iter(names.values()))}"\n'
    if hidden and any(_struct(_code(text), "mmc_state") for text in found.values()):
        main += _FITS
    try:
        return wrapped(
            sources | {"main.c": main.encode()},
            "main.c",
            interface,
            setup,
            description="An estimator in C",
            header=header,
            preamble=_ROOM if hidden else "",
        )
    except RunError as error:
        raise InputError(f"{label}: it does not compile: {_first_errors(str(error))}") from None


def read_with_includes(path: Path, label: str) -> dict[Path, bytes]:
    """The file first, and then each that it names in `#include "..."`, however indirectly."""
    found: dict[Path, bytes] = {}
    waiting, room = [Path(os.path.abspath(path))], MAX_SOURCE_BYTES  # noqa: PTH100  (links stay)
    while waiting:
        if (each := waiting.pop()) in found:
            continue
        try:
            with each.open("rb") as file:
                raw = file.read(room + 1)
        except OSError as error:
            raise InputError(f"{label}: cannot read {each.name}: {error.strerror}") from error
        if (room := room - len(raw)) < 0:
            raise InputError(f"{label}: it is past the limit of {MAX_SOURCE_BYTES >> 20} MiB")
        if raw.startswith((b"\xff\xfe", b"\xfe\xff")):  # Visual Studio's "Unicode"
            raw = raw.decode("utf-16", errors="replace").encode()
        found[each] = re.sub(rb"\r\n?", b"\n", raw.removeprefix(b"\xef\xbb\xbf"))
        named = (each.parent / name for name in _INCLUDE.findall(_code(found[each])))
        waiting += [Path(os.path.normpath(other)) for other in named if os.path.isfile(other)]  # noqa: PTH113
    return found


def _code(text: bytes) -> str:
    return _COMMENT.sub(" ", text.decode(errors="replace"))


def _struct(code: str, name: str) -> str:
    """What stands between the braces of a struct, found by its tag or by its typedef."""
    body = r"\{((?:[^{}]|\{[^{}]*\})*)\}"
    found = re.search(rf"struct\s+{name}\s*{body}", code) or re.search(rf"{body}\s*{name}\b", code)
    return found[1] if found else ""


def _members(
    code: str, struct: str, possible: Iterable[Member], required: Iterable[str], label: str
) -> list[Member]:
    words = set(re.findall(r"\w+", _struct(code, struct)))
    for name in required:
        if name not in words:
            raise InputError(f"{label}: its {HEADER} has no {struct} with the member {name}")
    return [each for each in possible if {each.name, each.name.removeprefix("has_")} <= words]


def _check_modules(code: str, label: str, modules: int) -> None:
    stated = re.search(r"#\s*define\s+MMC_MODULES\s+\(?(\d+)", code)
    if stated and int(stated[1]) != modules:
        raise InputError(
            f"{label}: its {HEADER} is for {stated[1]} modules, and the scenario has {modules}"
        )


def _first_errors(complaint: str) -> str:
    """Each compiler that was tried has had its say, in several lines for each error."""
    lines = [line for line in complaint.splitlines() if re.search(r"\berror\b", line)]
    text = "\n".join(lines[:3]) or complaint
    return re.sub(rf"cannot compile the FMU for \S+ |(\./)?\b{_FOLDER}/", "", text)
