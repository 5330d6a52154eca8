"""Build an exported estimator into a program, here or for ARM, and run it on an arm's samples."""

import subprocess

import numpy as np

from tests.needs import need_program

STRICT = ("-std=c99", "-Wall", "-Wextra", "-Wpedantic", "-Werror")
_DRIVER = """
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include "mmc_estimator.h"
#define COUNT(member, type) (sizeof(member) / sizeof(type))
#define READ(member, type) for (size_t j = 0; j < COUNT(member, type); j++) { \\
    if (!fread(&value, sizeof value, 1, stdin)) return 0; \\
    ((type *)&member)[j] = (type)value; }
#define WRITE(member, type) for (size_t j = 0; j < COUNT(member, type); j++) { \\
    value = ((type *)&member)[j]; fwrite(&value, sizeof value, 1, stdout); }

/* Instructions are counted from mmc_step's address to this one's. */
void __attribute__((noinline)) after_step(void) { __asm__ volatile(""); }

int main(int count, char **words) {
    static mmc_state state;
    mmc_sample sample;
    mmc_estimate estimate;
    double value;
    mmc_init(&state, atoi(words[count - 1]));
    for (;;) {
        memset(&sample, 0, sizeof sample);
        %s
        mmc_step(&state, &sample, &estimate);
        after_step();
        %s
    }
}
"""


def arm_compiler():
    return need_program("arm-linux-gnueabihf-gcc")


class Program:
    """`code` is a `CEstimator`. `own_flags` are for its file alone."""

    def __init__(self, code, folder, compiler, *flags, own_flags=()):
        self.interface, self.path, self.object = code.interface, folder / "run", folder / "own.o"
        reads = (f"READ(sample.{e.name}, {e.c_type})" for e in code.interface.sample)
        writes = (f"WRITE(estimate.{e.name}, {e.c_type})" for e in code.interface.estimate)
        folder.mkdir(exist_ok=True)
        (folder / "mmc_estimator.h").write_text(code.header, "utf-8")
        (folder / "mmc_estimator.c").write_text(code.source, "utf-8")
        (folder / "driver.c").write_text(_DRIVER % (" ".join(reads), " ".join(writes)))
        for arguments in (
            [*STRICT, *own_flags, "-c", "mmc_estimator.c", "-o", self.object],
            ["driver.c", self.object, "-lm", "-o", self.path],
        ):
            done = subprocess.run([compiler, *flags, *arguments], cwd=folder, capture_output=True)
            assert done.returncode == 0, done.stderr.decode()[:3000]

    def run(self, arm, samples, emulator=()):
        """Each member of `mmc_estimate`, by name, with a row for each sample."""
        rows, columns = len(samples.v_arm), []
        for each in self.interface.sample:
            values = getattr(samples, each.name.removeprefix("has_"))
            if each.name.startswith("has_"):
                values = values is not None
            elif values is None:
                values = np.nan if each.name == "reference" else 0
            columns.append(np.zeros((rows, len(each.elements))))
            columns[-1][:] = np.reshape(values, (rows, -1)) if np.ndim(values) else values
        done = subprocess.run(
            [*emulator, self.path, str(arm)],
            input=np.hstack(columns).tobytes(),
            capture_output=True,
            cwd=self.path.parent,
        )
        assert done.returncode == 0, done.stderr.decode()[:3000]
        ends = np.cumsum([len(each.elements) for each in self.interface.estimate])
        parts = np.split(np.frombuffer(done.stdout).reshape(rows, ends[-1]), ends[:-1], axis=1)
        pairs = zip(self.interface.estimate, parts, strict=True)
        return {each.name: part if each.length else part[:, 0] for each, part in pairs}
