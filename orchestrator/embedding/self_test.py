"""The samples of the exported self-test, with the estimates that the node gives for them."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimator_node.estimators.base import ArmSamples, Estimator
from orchestrator.embedding.header import Interface

SAMPLE_COUNT = 400
_CHECKED_EVERY = 20
_TOLERANCE_SHARE = {False: 1e-9, True: 1e-3}
"""Of the rated voltage, in float64 and in float32."""

_TEMPLATE = """\
/* Samples of the simulated converter, and the estimates that mmc-hil's node gives for them. */
#include <string.h>

#define SAMPLE_COUNT {count}
#define CHECKED_EVERY {every}
#define TOLERANCE_V {tolerance_v:.3g}

{tables}

static void recorded_sample(int arm, int k, mmc_sample *sample)
{{
    memset(sample, 0, sizeof *sample);
    sample->reference = NAN;
{copies}
}}
"""


def samples_header(
    estimators: Sequence[Estimator], arms: Sequence[ArmSamples], interface: Interface, single: bool
) -> str:
    """`estimators` are fresh, one for each of `arms`."""
    tables, copies, names = [], [], {each.name for each in interface.sample}
    for each in interface.sample:
        if getattr(arms[0], each.name, None) is None:
            continue
        name = f"RECORDED_{each.name.upper()}"
        tables.append(_table(each.c_type, name, [getattr(arm, each.name) for arm in arms]))
        copies.append(f"memcpy(&sample->{each.name}, &{name}[arm][k], sizeof sample->{each.name});")
        copies += [f"sample->has_{each.name} = 1;"] * (f"has_{each.name}" in names)
    expected_v = [
        estimator.update(samples).voltage_v[_CHECKED_EVERY - 1 :: _CHECKED_EVERY]
        for estimator, samples in zip(estimators, arms, strict=True)
    ]
    return _TEMPLATE.format(
        count=len(arms[0].v_arm),
        every=_CHECKED_EVERY,
        tolerance_v=_TOLERANCE_SHARE[single] * estimators[0].setup.converter.rated_module_v,
        tables="\n\n".join([*tables, _table("double", "EXPECTED_V", expected_v)]),
        copies=textwrap.indent("\n".join(copies), "    "),
    )


def _table(c_type: str, name: str, by_arm: Sequence[NDArray[Any]]) -> str:
    values = np.array(by_arm)
    listed = str(values.tolist()).replace("[", "{").replace("]", "}").replace("nan", "NAN")
    lengths = "".join(f"[{length}]" for length in values.shape)
    text = f"static const {c_type} {name}{lengths} = {listed};"
    return textwrap.fill(text, 100, subsequent_indent="    ", break_on_hyphens=False)
