"""What some tests need from the machine. Outside CI they skip without it; in CI they fail."""

import os
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
needs_signals = pytest.mark.skipif(os.name != "posix", reason="it needs POSIX signals")


def lacking(reason):
    """Skip the test, or in CI fail it."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def need_program(*names):
    """The path of the first of these programs that is installed."""
    search = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin"])
    found = (shutil.which(name, path=search) for name in names)
    return next(filter(None, found), None) or lacking(f"{names[0]} is not installed")


def need_shared(*parts):
    """A path in the reference material beside the checkout."""
    path = ROOT.parent.joinpath("shared", *parts)
    return path if path.exists() else lacking(f"../shared/{'/'.join(parts)} is not there")
