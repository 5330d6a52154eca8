"""The C does what the Python does, or the kernel is refused."""

import random
from dataclasses import asdict

import numpy as np
import pytest

from estimator_node.estimators.registry import Registry
from estimator_node.kernels import as_plain_python, record_type
from estimator_node.protection.monitor import ArmProtection
from orchestrator.plants.simulated.simulation import simulate
from orchestrator.scenario.loading import load_scenario
from tests.estimator_node.kernels.making import HEAD_LINES, module_of

ROW = record_type("p", "q", m=(2, 3))


class RandomKernel:
    """Writes a function of the subset. Its integers stay small, and its indices in range."""

    def __init__(self, seed):
        self.pick = random.Random(seed).choice

    def form(self, leaves, forms, depth):
        text = self.pick(leaves if depth <= 0 else forms + leaves[:2])
        makers = {"R": self.real, "I": self.whole, "B": self.truth, "X": self.index}
        return "".join(makers[c](depth - 1) if c in makers else c for c in text)

    def index(self, depth):
        return f"({self.whole(depth)} % 8 - 4)"

    def real(self, depth):
        leaves = ["a", "x[X]", "b", "0.5", "-2.25", "row.p", "rows[-1].q", "row.m[1, -1]", "x[1]"]
        forms = [
            *("(R + R)", "(R - R - I)", "(R * R)", "(R / (1 + R ** 2))", "(I / 3)", "(R * B)"),
            *("(R % 1.5)", "(R % -2)", "(R // 0.75)", "(-R)", "abs(R)", "min(R, R, I)"),
            *("max(R, R)", "(R if B else I)", "(R or R)", "(I and R)", "np.floor(R)", "np.rint(R)"),
            *("math.sqrt(abs(R))", "math.copysign(R, 1 - 2 * B)", "half(R)", "x[X:][-1]"),
        ]
        return self.form(leaves[:1] + leaves[2:] if depth < 0 else leaves, forms, depth)

    def whole(self, depth):
        leaves = ["n", "j", "3", "-2", "len(x)", "g[2]", "g[-1]"]
        forms = [
            *("(I + I)", "(I - I)", "(I * I % 50)", "(I // 3)", "(I // -2)", "(I % -5)", "abs(I)"),
            *("int(min(max(R, -9), 9))", "math.floor(min(max(R, -9), 9))", "max(I, 0)", "(I + B)"),
            *("min(I, I)", "len(x[I:I])", "len(x[:I])", "(I & 5)", "(I or I)", "math.gcd(I, I)"),
        ]
        return self.form(leaves, forms, depth)

    def truth(self, depth):
        forms = [
            *("(R < R)", "(I <= I < I)", "(B and B)", "(B or B and B)", "(not R)", "(B | B)"),
            *("(I in (1, n))", "(I not in (0, 2))", "bool(I and R)", "(B == B)"),
        ]
        return self.form(["(a > b)", "(n != 1)", "(row.q >= 0)"], forms, depth)

    def block(self, depth, looping=False):
        simple = [
            *("a = R", "b += R", "n = I % 20", "x[X] = R", "x[X] -= R", "row.p, a = a, row.p"),
            *("a, b = b, a - R", "x[X], x[X] = R, R", "a = row.q = R", "rows[n % 2].m[0, 1] = I"),
            *("a, n = pair(R, I % 9)", "b = bump(x, R)", "x[I:I] = R", "g[X] = I % 100"),
            *["if B: break", "if B: continue"] * looping,
        ]
        heads = ["if B:", "for j in range(I % 4):", "for j in range(2, I % 5 - 3, -1):"]
        lines = []
        for _ in range(4):
            line = self.pick(simple + heads * 3 * (depth > 0))
            lines.append(self.form([], [line], 3))
            if line in heads:
                inner = self.block(depth - 1, looping or "for" in line)
                lines += ["    " + each for each in inner]
                if line == "if B:":
                    lines += ["else:", *("    " + each for each in self.block(0, looping))]
        return lines

    def text(self, name):
        lines = ["row, j = rows[0], 1", *self.block(2), "return a + b + n + j"]
        head = f"@kernel\ndef {name}(x, g, rows, a: float, b: float, n: int) -> float:\n"
        return head + "".join(f"    {line}\n" for line in lines)


PARTS = """
@kernel
def half(a: float) -> float:
    return a / 2
@kernel
def pair(a: float, n: int) -> tuple[float, int]:
    return n, n - (a > 0)
@kernel
def bump(x, a: float) -> float:
    x[0] += 1
    return a - x[0]
"""


def test_random_kernels_give_the_same_bits_in_c_and_in_python(tmp_path):
    count = 60
    text = PARTS + "".join(RandomKernel(seed).text(f"case{seed}") for seed in range(count))
    text += "@kernel\ndef any_case(case: int, x, g, rows, a: float, b: float, n: int) -> float:\n"
    for seed in range(count):
        text += f"    if case == {seed}:\n        return case{seed}(x, g, rows, a, b, n)\n"
    any_case = module_of(tmp_path, text + "    return 0.0\n").any_case

    def outcome(case, seed):
        noise = np.random.default_rng(seed)
        x, g = noise.normal(size=4).round(seed % 3), noise.integers(-120, 120, 4, np.int8)
        rows = noise.normal(size=16).view(ROW)
        result = any_case(case, x, g, rows, *noise.normal(size=2).round(seed % 2), seed - 3)
        return np.r_[result, x, g, rows.view(float)]

    for case in range(count):
        for seed in range(8):
            with as_plain_python():
                expected = outcome(case, seed)
            np.testing.assert_array_equal(outcome(case, seed), expected, f"case{case}")


@pytest.mark.parametrize("preset", ["realistic", "sorted", "bench"])
def test_the_filter_and_protection_give_what_plain_python_does(preset):
    """To the last bit but for squares, which Python leaves to `pow`."""
    scenario = load_scenario(preset, {"duration_s": 0.008})
    job, samples = scenario.job_settings(), simulate(scenario).arm_samples(0)

    def outcome():
        estimates = Registry().create("edge-aware", job.setup("upper")).update(samples)
        protection = ArmProtection(job.setup("upper"), job.protection)
        protection.update(samples, estimates, 0)
        return asdict(estimates) | protection.state()

    with as_plain_python():
        expected = outcome()
    for name, values in outcome().items():
        np.testing.assert_allclose(values, expected[name], rtol=1e-9, atol=1e-12, err_msg=name)


ROTATION = """
@kernel
def rotate(x, cos: float, sin: float) -> None:
    for k in range(0, len(x), 2):
        x[k], x[k + 1] = cos * x[k] - sin * x[k + 1], cos * x[k + 1] + sin * x[k]
"""


def test_no_product_is_fused_with_a_sum_on_this_processor(tmp_path):
    rotate, (x, y) = module_of(tmp_path, ROTATION).rotate, np.sqrt([range(64)] * 2)
    rotate(x, 0.6, 0.8)
    with as_plain_python():
        rotate(y, 0.6, 0.8)
    assert x.tolist() == y.tolist()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("y = np.zeros(3)", "`np.zeros` is no kernel"),
        ("y = [1, 2]", "outside the subset"),
        ("print(a)", "`print` is no kernel"),
        ("a = x + x", "single number"),
        ("a = x[a]", "index must be an integer"),
        ("a = x[::2][0]", "outside the subset"),
        ("a = x[0] + bump(x, a)", "statement of its own"),
        ("x[0] += bump(x, a)", "statement of its own"),
        ("a = (a > 0) + (a > 1)", "two booleans"),
        ("a = x", "two types"),
        ("a = pair(a, a)", "wider type"),
        ("a = bump(x, a=a)", "outside the subset"),
        ("a = refused(x, a)", "cannot call itself"),
        ("a = later; later = 1", "read before it is set"),
        ("a = x.size", "no attribute size"),
        ("a = 'text'", "can use numbers"),
        ("for y in x: a += y", "outside the subset"),
        ("assert a", "outside the subset"),
        ("return", "annotation"),
    ],
)
def test_what_is_outside_the_subset_is_refused_with_its_file_and_line(tmp_path, line, cause):
    text = f"@kernel\ndef refused(x, a: float) -> float:\n    {line}\n    return a\n{PARTS}"
    with pytest.raises(TypeError, match=rf"made\.py:{HEAD_LINES + 3}: .*{cause}"):
        module_of(tmp_path, text).refused(np.zeros(3), 1.0)


def test_a_kernel_takes_arrays_of_each_type_and_refuses_one_with_gaps(tmp_path):
    last = module_of(tmp_path, "@kernel\ndef last(x) -> float:\n    return x[-1]\n").last
    assert [last(np.arange(4, dtype=each)) for each in (float, int, np.int8, float)] == [3] * 4
    with pytest.raises(TypeError, match="in one aligned piece"):
        last(np.arange(4.0)[::2])


def test_plain_python_notices_an_unshared_array_that_is_shared(tmp_path):
    text = "from estimator_node.kernels import Unshared\n@kernel\n"
    copy = module_of(tmp_path, text + "def copy(a: Unshared, b) -> None:\n    a[0] = b[0]\n").copy
    x = np.arange(4.0)
    with as_plain_python():
        copy(x[:2], x[2:])
        with pytest.raises(ValueError, match="copy: a overlaps b"):
            copy(x[:3], x[2:])
    assert x.tolist() == [2, 1, 2, 3]
