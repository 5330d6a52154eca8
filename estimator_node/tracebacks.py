"""Show where a user's own code failed, and leave our frames out."""

import contextlib
import traceback
from collections.abc import Iterator
from types import FrameType

from plant_models.errors import InputError, RunError, error_text

_NOT_USERS = {"estimator_node", "orchestrator", "plant_models", "fmus", "abc", "builtins", "typing"}
_HEADING = "Traceback (most recent call last):"
_MAX_FRAMES = 20

_users_packages: set[str] = set()


def note_users_module(module: str) -> None:
    """An error in its package will show a traceback. One in a library that we call shows none."""
    if (package := module.partition(".")[0]) not in _NOT_USERS:
        _users_packages.add(package)


def explained(error: BaseException) -> str:
    """The error's text and, if it began in a user's code, that code's file, line and callers."""
    text = error_text(error)
    original: BaseException | None = error
    while isinstance(original, InputError | RunError) and original.__cause__:
        original = original.__cause__
    assert original is not None
    frames = list(traceback.walk_tb(original.__traceback__))
    # The user's code that called us, such as a notebook's cell, is not where the error began.
    for is_skipped in (_is_users, lambda frame: not _is_users(frame)):
        while frames and is_skipped(frames[0][0]):
            del frames[0]
    if not frames or _HEADING in text:
        return text
    lines = traceback.StackSummary.extract(iter(frames[-_MAX_FRAMES:])).format()
    lines += traceback.format_exception_only(original)
    return f"{text}\n{_HEADING}\n{''.join(lines).rstrip()}"


@contextlib.contextmanager
def users_errors_explained() -> Iterator[None]:
    """Add that traceback to the message of one of our errors that passes through."""
    try:
        yield
    except (InputError, RunError) as error:
        error.args = (explained(error),)
        raise


def _is_users(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__name__")).partition(".")[0] in _users_packages
