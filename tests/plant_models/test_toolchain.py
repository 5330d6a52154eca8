import sys

import pytest

from plant_models.toolchain import compile_library, zig


@pytest.mark.skipif(sys.platform == "win32", reason="its home folder is not set by HOME")
def test_zig_works_where_the_home_folder_cannot_be_written(tmp_path, monkeypatch):
    (home := tmp_path / "home").touch()  # a file in the folder's place stops root too
    monkeypatch.setenv("HOME", str(home))
    for name in ("XDG_CACHE_HOME", "MMC_HIL_CACHE", "ZIG_GLOBAL_CACHE_DIR"):
        monkeypatch.delenv(name, raising=False)
    # An object file needs the cache too, and is spared the building of a C library.
    source = {"one.c": b"int one(void) { return 1; }"}
    assert b"one" in compile_library("a trial", [zig("-c")], source, ["one.c"], "one.o")
