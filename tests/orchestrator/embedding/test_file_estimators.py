"""`--estimator X.c` and `X.fmu`."""

import io
import zipfile

import numpy as np
import psutil
import pytest

from estimator_node import ArmSamples
from fmus.export import zipped
from orchestrator import InputError, RunError, load_scenario, run, sweep
from orchestrator.embedding import file_estimator
from orchestrator.embedding.c_file import fmu_of_c_file
from orchestrator.embedding.catalogue import catalogue_naming
from tests.needs import ROOT
from tests.processes import started, wait_until

EXAMPLE, IN_PYTHON = str(ROOT / "examples/own_estimator.c"), "examples.own_estimator:SharedError"
BRIEF = {"duration_s": 0.02}
SETUP = load_scenario().job_settings().setup("lower")
LEAST_HEADER = """
#define MMC_MODULES 8
typedef float mmc_real;
typedef struct { mmc_real v_arm, i_arm, reference; int gates[MMC_MODULES]; } mmc_sample;
typedef struct { mmc_real voltage_v[MMC_MODULES], std_v[MMC_MODULES]; } mmc_estimate;
typedef struct { int unused; } mmc_state;
"""


def c_file(folder, body, name="mine.c", header=None):
    """Its state is global, and `step` is also a function of the C library."""
    (folder / name).write_text(
        '#include <stdio.h>\n#include <stdlib.h>\n#include <unistd.h>\n#include "mmc_estimator.h"\n'
        "int own_arm, k;\nvoid step(void) { k++; }\n"
        "void mmc_init(mmc_state *state, int arm) { own_arm = arm; }\n"
        "void mmc_step(mmc_state *state, const mmc_sample *in, mmc_estimate *out) {\n"
        f"    step();\n    {body}\n}}\n"
    )
    if header:
        (folder / "mmc_estimator.h").write_text(header)
    return str(folder / name)


def created(path, options=None):
    return catalogue_naming([path], []).estimators.create(path, SETUP, options)


def samples(rows=3, **signals):
    given = {"v_arm": np.arange(1.0, rows + 1), "i_arm": np.full(rows, 2.0)}
    return ArmSamples(**given | {"gates": np.ones((rows, 8), np.int8)} | signals)


def fmu_processes(parent):
    found = []
    for child in parent.children():
        try:
            found += [child] * any("isolated_main" in word for word in child.cmdline())
        except psutil.Error:
            continue
    return found


@pytest.fixture
def renamed_fmu(tmp_path):
    """The example as another tool might name its variables."""
    with zipfile.ZipFile(io.BytesIO(fmu_of_c_file(ROOT / EXAMPLE, "", SETUP))) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    for ours, theirs in ((b"v_arm", b"u"), (b"gates", b"S"), (b"voltage_v", b"y")):
        text = members["modelDescription.xml"]
        members["modelDescription.xml"] = text.replace(b'name="' + ours, b'name="' + theirs)
    (tmp_path / "theirs.fmu").write_bytes(zipped(members))
    return str(tmp_path / "theirs.fmu")


def options_for(name, inputs, outputs):
    maps = {"estimator": {"names": name, "inputs": {name: inputs}, "outputs": {name: outputs}}}
    return load_scenario("realistic", maps).job_settings().estimators[name]


def test_the_example_gives_what_it_does_in_python_and_leaves_no_process(in_process):
    before = fmu_processes(psutil.Process())
    done = in_process(overrides=BRIEF, estimators=[EXAMPLE, IN_PYTHON])
    estimates = done.read().estimates
    np.testing.assert_allclose(estimates[EXAMPLE].voltage_v, estimates[IN_PYTHON].voltage_v, 1e-12)
    assert estimates[EXAMPLE].std_v is None  # zero means absent, so protection assumes its own
    assert set(fmu_processes(psutil.Process())) <= set(before)


def test_a_header_needs_only_the_first_members(tmp_path):
    body = (
        "out->voltage_v[0] = own_arm, out->voltage_v[1] = k, out->voltage_v[2] = in->reference;"
        "out->voltage_v[3] = in->gates[0], out->std_v[0] = k > 1;"
    )
    estimator = created(c_file(tmp_path, body, header=LEAST_HEADER))
    absent = estimator.update(samples(1)).voltage_v
    lost = estimator.update(samples(1, reference=np.zeros(1), gates=np.full((1, 8), -1, np.int8)))
    np.testing.assert_array_equal(absent[0, :4], [1, 1, np.nan, 1])
    np.testing.assert_array_equal(lost.voltage_v[0, :4], [1, 2, 0, -1])
    assert "std_v only after its first sample" in estimator.health().warnings[0]


def test_an_fmu_follows_its_map(renamed_fmu):
    inputs = {"v_arm": {"source": "u", "scale": 2}, "gates": {"source": "S", "sign": -1}}
    options = options_for(renamed_fmu, inputs, {"voltage_v": {"source": "y", "scale": 1e-3}})
    gates = np.array([[1, 0] * 4, [-1] * 8, [0, 0, 1, 1] * 2], np.int8)
    mapped = created(renamed_fmu, options).update(samples(gates=gates))
    as_seen = samples(v_arm=np.arange(1, 4) / 2, gates=np.where(gates < 0, -1, 1 - gates))
    assert (mapped.voltage_v == 1e-3 * created(EXAMPLE).update(as_seen).voltage_v).all()


@pytest.mark.parametrize(
    ("inputs", "outputs", "cause"),
    [
        ({"v_arm": "u", "gates": "S"}, {}, "no output voltage_v"),
        ({"v_arm": "u"}, {"voltage_v": "y"}, r"S\[1\] is fed by nothing"),
        ({"v_arm": "u", "i_arm": "u"}, {"voltage_v": "y"}, "u is fed twice"),
        ({"v_arm": "uu"}, {}, "no such input as 'uu'; the nearest: u"),
        ({"v_cap": "u"}, {}, "v_cap: unknown key"),
    ],
)
def test_a_wrong_map_is_refused(renamed_fmu, inputs, outputs, cause):
    with pytest.raises(InputError, match=cause):
        created(renamed_fmu, options_for(renamed_fmu, inputs, outputs))


@pytest.mark.parametrize(
    ("body", "header", "cause"),
    [
        ("oops;", None, r"does not compile: mine\.c:10.*oops"),
        ("", LEAST_HEADER.replace("8", "5"), "is for 5 modules, and the scenario has 8"),
        ("", LEAST_HEADER.replace("gates[MMC_MODULES]", "gates[2]"), "gates_must_have_8"),
        ("", LEAST_HEADER.replace("i_arm", "i"), "no mmc_sample with the member i_arm"),
        ("", LEAST_HEADER + "#define MMC_SAMPLE_HZ 5e3", "made for samples at 5000 Hz"),
    ],
    ids=["syntax", "modules", "length", "member", "rate"],
)
def test_c_that_does_not_fit_is_refused(tmp_path, body, header, cause):
    with pytest.raises((InputError, RunError), match=cause):
        created(c_file(tmp_path, body, header=header)).update(samples())


def test_a_hang_ends_the_run(tmp_path, monkeypatch, in_process):
    monkeypatch.setattr(file_estimator, "PATIENCE_S", 2)
    path = c_file(tmp_path, "if (k > 100) pause();")
    with pytest.raises(RunError, match=r"mine\.c failed in its step from 0\.01 s: its code hung"):
        in_process(overrides=BRIEF, estimators=[path])


@pytest.mark.slow
def test_a_node_outlives_a_crash_and_loads_only_what_it_was_started_with(tmp_path, lab):
    crashing = c_file(tmp_path, 'if (k > 100) puts("last words"), abort();', "crashing.c")
    marker = tmp_path / "loaded"
    unnamed = c_file(tmp_path, f'fopen("{marker}", "w");', "unnamed.c")
    serving = ["node", "--broker", lab["broker"], "--name", "files"]
    with started(*serving, "--estimator", crashing, "--estimator", EXAMPLE, stderr=None) as node:
        assert "ready" in node.stdout.readline()

        def served(name, out):
            where = {"broker": lab["broker"], "node": "files", "out": tmp_path / out}
            return run(overrides=BRIEF, estimators=[name], report=False, **where)

        with pytest.raises(RunError, match=r"crashed \(SIGABRT\).*last words"):
            served(crashing, "crash")
        with pytest.raises(InputError, match="the node's operator must name it"):
            served(unnamed, "unnamed")
        assert served("own_estimator.c", "good").summary["status"] == "complete"
        wait_until(lambda: not fmu_processes(psutil.Process(node.pid)))
    assert not marker.exists()


@pytest.mark.slow
def test_a_sweep_fails_only_the_case_that_crashes(tmp_path):
    body = "if (MMC_SAMPLE_HZ < 1e4) abort(); for (int j = 0; j < 8; j++) out->voltage_v[j] = 1e3;"
    path, grid = c_file(tmp_path, body), {"sample_hz": [8000, 10000]}
    with pytest.warns(UserWarning, match="fail"):
        table = sweep(grid=grid, estimators=[path], overrides=BRIEF, workers=1, out=tmp_path / "s")
    assert list(table["status"]) == ["failed", "complete"]
    assert "crashed" in table["message"][0]
    c_file(tmp_path, "/* mended */")
    with pytest.raises(InputError, match="another sweep"):
        sweep(grid=grid, estimators=[path], overrides=BRIEF, workers=1, out=tmp_path / "s")
