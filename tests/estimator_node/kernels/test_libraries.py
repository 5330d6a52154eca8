"""The cache of built kernels, and the switches, in processes of their own."""

import os
import subprocess
import sys

import pytest

from tests.estimator_node.kernels.making import HEAD, HEAD_LINES

OUTER = "from inner import part\n@kernel\ndef whole(x, j: int) -> float:\n    return part(x, j)\n"
INNER = (
    "from constant import STEP\n@kernel\ndef part(x, j: int) -> float:\n    return x[j] {} STEP\n"
)
NO_COMPILER = "import plant_models.toolchain as t; t.host_compilers = lambda: [['no-cc']]; "


@pytest.fixture
def start(tmp_path):
    (tmp_path / "outer.py").write_text(HEAD + OUTER)
    (tmp_path / "inner.py").write_text(HEAD + INNER.format("+"))
    (tmp_path / "constant.py").write_text("STEP = 1\n")

    def started(before="", index=0, **variables):
        code = f"{before}import numpy, outer; print(outer.whole(numpy.full(2, 5.0), {index}))"
        return subprocess.Popen(
            [sys.executable, "-B", "-c", code],
            cwd=tmp_path,
            env=os.environ | {"MMC_HIL_CACHE": str(tmp_path / "cache")} | variables,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )

    return started


def said(process):
    return process.communicate()[0].strip().splitlines()[-1]


def test_a_library_is_reused_until_it_is_damaged_or_stale(start, tmp_path):
    assert list(map(said, [start(), start()])) == ["6.0", "6.0"]  # both build at once
    assert said(start(NO_COMPILER)) == "6.0"
    for library in (tmp_path / "cache" / "kernels").iterdir():
        library.write_bytes(library.read_bytes()[:2000])
    assert "cannot compile the kernel whole" in said(start(NO_COMPILER))
    assert said(start()) == "6.0"
    (tmp_path / "inner.py").write_text(HEAD + INNER.format("-"))
    assert said(start()) == "4.0"
    (tmp_path / "constant.py").write_text("STEP = 2\n")
    assert said(start()) == "3.0"


def test_a_cache_that_cannot_be_written_only_costs_time(start, tmp_path):
    (tmp_path / "cache").touch()
    assert said(start()) == "6.0"


def test_the_switch_runs_plain_python_or_checks_indices(start):
    assert said(start(NO_COMPILER, MMC_HIL_KERNELS="python")) == "6.0"
    outside = said(start(index=2, MMC_HIL_KERNELS="checked"))
    assert outside == f"inner.py:{HEAD_LINES + 4}: an index is outside its array"
    assert "must be one of c, checked, python" in said(start(MMC_HIL_KERNELS="fast"))
