"""Compiling the FMU: warnings, the cache, and Zig where there is no `cc`."""

import io
import subprocess
import zipfile

import pytest

from fmus import compiler
from fmus.export import blank_circuit, blank_fmu, build_fmu, c_sources
from fmus.platforms import host_platform
from orchestrator.plants.simulated.simulation import simulate
from orchestrator.scenario.loading import load_scenario
from plant_models.errors import RunError
from tests.needs import need_program

TINY = {"tiny.c": b"int answer(void) { return 42; }"}
# The standard fixes the parameters of its functions, used or not.
WARNINGS = "-Wall -Wextra -Wpedantic -Wshadow -Wconversion -Wno-unused-parameter -Werror"


@pytest.mark.parametrize(("fmi", "modules", "phases"), [(2, 8, 3), (3, 2, 1)])
def test_the_c_has_no_warnings_and_no_writable_globals(tmp_path, fmi, modules, phases):
    for name, text in c_sources(blank_circuit(modules, phases), fmi)[0].items():
        (tmp_path / name).write_bytes(text)
    flags = ["-std=c99", "-O2", "-fno-pic", *WARNINGS.split(), f"-I{compiler.fmi_headers()}"]
    subprocess.run([need_program("cc"), *flags, "-c", f"fmi{fmi}.c"], cwd=tmp_path, check=True)
    symbols = subprocess.check_output([need_program("nm"), "-P", f"fmi{fmi}.o"], cwd=tmp_path)
    assert not {line.split()[1].upper() for line in symbols.splitlines()} & {b"B", b"C", b"D"}


@pytest.fixture
def builds(tmp_path, monkeypatch):
    """An empty cache, and a list that grows with each real compilation."""
    monkeypatch.setenv("MMC_HIL_CACHE", str(tmp_path / "cache"))
    blank_fmu.cache_clear()
    made, real = [], compiler.compile_library
    monkeypatch.setattr(compiler, "compile_library", lambda *given: made.append(1) or real(*given))
    yield made
    blank_fmu.cache_clear()  # other tests compare their results with `cc`'s, bit for bit


def build_tiny(sources=TINY):
    return compiler.compiled(sources, "tiny.c", host_platform())


def test_a_changed_source_or_a_damaged_entry_is_built_again(builds):
    library = build_tiny()
    (entry,) = compiler.cache_folder().iterdir()
    entry.write_bytes(entry.read_bytes()[:-1])
    assert build_tiny() == build_tiny() == library
    assert build_tiny({"tiny.c": TINY["tiny.c"].replace(b"42", b"43")}) != library
    assert len(builds) == 3


def test_the_cache_is_bounded_and_spares_other_files(builds, monkeypatch):
    monkeypatch.setattr(compiler, "CACHED_BINARIES", 2)
    compiler.cache_folder().mkdir()
    (compiler.cache_folder() / "notes.bin").touch()
    for count in range(4):
        build_tiny({"tiny.c": TINY["tiny.c"] + b" " * count})
    assert len(list(compiler.cache_folder().iterdir())) == 3
    assert (compiler.cache_folder() / "notes.bin").exists()


def test_a_cache_that_cannot_be_written_only_costs_time(builds):
    compiler.cache_folder().touch()
    assert build_tiny() == build_tiny()
    assert len(builds) == 2


def test_a_size_is_built_once_and_without_cc_zig_builds_the_same(builds, tmp_path, monkeypatch):
    scenario = load_scenario("realistic", {"duration_s": 0.05})
    usual = simulate(scenario)
    blank_fmu.cache_clear()
    simulate(load_scenario("balanced", {"duration_s": 0.001}))
    assert len(builds) == 1
    blank_fmu.cache_clear()
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert simulate(scenario).v_cap == pytest.approx(usual.v_cap, rel=1e-9)
    assert len(builds) == 2


def test_zig_takes_over_from_a_broken_cc_and_its_complaint_is_shown(builds, monkeypatch):
    monkeypatch.setenv("CC", "false")
    assert b"answer" in build_tiny()
    with pytest.raises(RunError, match=r"(?s)cannot compile.*undeclared"):
        build_tiny({"tiny.c": b"int answer(void) { return missing; }"})


def test_a_binary_for_another_processor():
    fmu = build_fmu(blank_circuit(2, 1), fmi=3, platforms=["aarch64-linux"])
    library = zipfile.ZipFile(io.BytesIO(fmu)).read("binaries/aarch64-linux/mmc_hil.so")
    assert (library[:4], library[18]) == (b"\x7fELF", 183)  # ELF's number for AArch64
    assert b"\0fmi3DoStep\0" in library
