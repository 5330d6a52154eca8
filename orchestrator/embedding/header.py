"""Write `mmc_estimator.h`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from estimator_node.estimators.base import ArmSetup
from orchestrator.embedding.members import Member, presence_flag

HEADER = "mmc_estimator.h"

_TEMPLATE = """\
/* {title} */
#ifndef MMC_ESTIMATOR_H
#define MMC_ESTIMATOR_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {{
#endif

{macros}

typedef {real} mmc_real;
{definitions}
/* One sample of one arm. Clear it first, since zero means absent in a member with a has_ flag.
 * A lost value is NaN, and a lost gate -1. `reference` is NaN if it is absent. */
typedef struct {{
{sample}
}} mmc_sample;

/* What is known after that sample. Zero means absent in each member after `voltage_v`. */
typedef struct {{
{estimate}
}} mmc_estimate;

{state}

/* Start an arm afresh. The arms are {arms}. */
void mmc_init(mmc_state *state, int arm);

/* Take the arm's next sample. Call it MMC_SAMPLE_HZ times a second, for a lost sample too. */
void mmc_step(mmc_state *state, const mmc_sample *sample, mmc_estimate *estimate);

#ifdef __cplusplus
}}
#endif

#endif
"""


@dataclass(frozen=True)
class Interface:
    """The members that one header has."""

    sample: Sequence[Member]
    estimate: Sequence[Member]


def with_flags(signals: Sequence[Member]) -> list[Member]:
    """The signals and their flags. `reference` needs none, since NaN says that it is absent."""
    flags = (presence_flag(each) for each in signals if each.name != "reference")
    return [*signals, *filter(None, flags)]


def header_text(
    title: str,
    setup: ArmSetup,
    interface: Interface,
    state: str,
    *,
    single: bool = False,
    definitions: str = "",
) -> str:
    """`state` is the C that declares `mmc_state`."""
    converter = setup.converter
    macros = {
        "MMC_MODULES": converter.modules,
        "MMC_ARMS": len(converter.arms),
        "MMC_GROUPS": setup.voltage_groups,
        "MMC_SAMPLE_HZ": float(setup.sample_hz),
        "MMC_RATED_V": float(converter.rated_module_v),
        "MMC_CAPACITANCE_F": float(converter.capacitance_f),
    }
    return _TEMPLATE.format(
        title=title,
        macros="\n".join(f"#define {name} {value!r}" for name, value in macros.items()),
        real="float" if single else "double",
        definitions=definitions,
        sample=_declared(interface.sample),
        estimate=_declared(interface.estimate),
        state=state,
        arms=", ".join(f"{place} {arm}" for place, arm in enumerate(converter.arms)),
    )


def _declared(members: Iterable[Member]) -> str:
    lines = []
    for each in members:
        length = "" if each.length is None else f"[{each.length_macro}]"
        unit = f", in {each.unit}" if each.unit else ""
        lines.append(f"    {each.c_type} {each.name}{length}; /* {each.description}{unit} */")
    return "\n".join(lines)
