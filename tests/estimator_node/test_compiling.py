"""The cache of compiled kernels."""

import subprocess
import sys

HEAD = "from estimator_node.estimators.compiling import kernel, subkernel\n"
OUTER = "from inner import part\n@kernel\ndef whole():\n    return part()\n"
SHOW = "from outer import whole; print(whole(), len(whole.stats.cache_hits))"


def test_a_kernel_is_reused_until_a_file_that_it_calls_changes(tmp_path):
    def run(value):
        (tmp_path / "inner.py").write_text(f"{HEAD}@subkernel\ndef part():\n    return {value}\n")
        done = subprocess.run([sys.executable, "-B", "-c", SHOW], cwd=tmp_path, capture_output=True)
        return done.stdout.decode().strip() or done.stderr.decode()

    (tmp_path / "outer.py").write_text(HEAD + OUTER)
    assert [run(1), run(1), run(2)] == ["1 0", "1 1", "2 0"]
