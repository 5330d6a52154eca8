"""Write `mmc_estimator.h` and `.c` from the kernels that the node runs."""

import enum
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from estimator_node.alarms import ALARMS
from estimator_node.estimators.base import ArmSetup
from estimator_node.estimators.diagnosis import Doubt, SwitchFault
from estimator_node.kernels.translation.declarations import c_name
from estimator_node.kernels.translation.types import Kind, NamedKind, argument_kinds
from estimator_node.kernels.translation.unit import CFunction, TranslationUnit
from estimator_node.protection.latch import ARM_KINDS, MODULE_KINDS
from orchestrator.embedding.header import HEADER, Interface, header_text, with_flags
from orchestrator.embedding.members import Member, estimate_members, sample_members
from orchestrator.embedding.pruning import unread_fields, without_members, without_stores
from orchestrator.embedding.storage import ARM, StateLayout, exported_kind
from orchestrator.embedding.tracing import Argument, Home, KernelCall, TracedCall

SOURCE = "mmc_estimator.c"
_PARTS = ("filter", "protection")
_LATCHES = "protection_latches"

_NO_FAST_MATH = """
#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "-ffast-math removes the tests for NaN, by which lost samples are known"
#endif
"""
_SOURCE = """\
/* {title}
 * Each function is one of mmc-hil's kernels, under its own name. Export again to change it. */
#include "{header}"

#include <math.h>
#include <stdbool.h>
#include <stddef.h>
#include <string.h>

#ifdef __clang__
#pragma STDC FP_CONTRACT OFF /* fused products round differently from the node's */
#endif

typedef mmc_real real;
typedef int32_t idx;

{structures}
{kernels}
{tables}

void mmc_init(mmc_state *state, int {arm})
{{
    memset(state, 0, sizeof *state);
    if ({arm} < 0 || {arm} >= MMC_ARMS) return;
    state->started = 1;
    state->arm = {arm};
{start}
}}

void mmc_step(mmc_state *state, const mmc_sample *sample, mmc_estimate *estimate)
{{
    const int {arm} = state->arm;
    (void){arm};
    memset(estimate, 0, sizeof *estimate);
    if (!state->started) {{ /* mmc_init was not called, or was given no arm of this converter */
        for (int j = 0; j < MMC_MODULES; j++) estimate->voltage_v[j] = NAN;
        return;
    }}
{step}
}}
"""
_ALARMS = """\
if (changed_row >= 0) {{
    static const uint32_t bits[] = {{{bits}}};
    state->alarms = 0;
    memset(state->module_alarms, 0, sizeof state->module_alarms);
    for (int n = 0; n < {of_the_arm} + {of_a_module} * MMC_MODULES; n++) {{
        const int own = n - {of_the_arm}; /* the whole arm's come first, and then each module's */
        if (state->{latches}[n].active == 0) continue;
        const uint32_t bit = bits[own < 0 ? n : {of_the_arm} + own % {of_a_module}];
        state->alarms |= bit;
        if (own >= 0) state->module_alarms[own / {of_a_module}] |= bit;
    }}
}}
estimate->alarms = state->alarms;
memcpy(estimate->module_alarms, state->module_alarms, sizeof state->module_alarms);"""


@dataclass(frozen=True)
class CEstimator:
    header: str
    source: str
    interface: Interface
    state_bytes: int
    """For one arm, less a few bytes of padding."""
    scratch_bytes: int
    """The arrays that a step has on the stack."""


def c_estimator(
    title: str, setup: ArmSetup, arms: Sequence[Sequence[TracedCall]], *, single: bool
) -> CEstimator:
    """`arms` holds each arm's calls, and `setup` is that of any."""
    unit, signals = TranslationUnit(single=single, exported=True), sample_members(setup)
    parts = dict(zip(_PARTS, zip(*arms, strict=True), strict=False))
    functions = [_translated(unit, by_arm) for by_arm in parts.values()]
    kernels = unit.body(*functions)
    unread = unread_fields(kernels + _ALARMS)
    storage = StateLayout(unit, signals, unread)
    calls = [
        _call(unit, storage, part, function, by_arm)
        for function, (part, by_arm) in zip(functions, parts.items(), strict=True)
    ]
    protected = len(calls) > 1
    step = [*storage.before_step, f"{calls[0]};"]
    members = ["int started, arm;", *storage.members]
    if protected:
        alarms = _ALARMS.format(
            bits=", ".join(hex(1 << list(ALARMS).index(kind)) for kind in ARM_KINDS + MODULE_KINDS),
            of_the_arm=len(ARM_KINDS),
            of_a_module=len(MODULE_KINDS),
            latches=_LATCHES,
        )
        step += [f"const idx changed_row = {calls[1]};", alarms]
        members.append("uint32_t alarms, module_alarms[MMC_MODULES];")
    records = [text for key, (_, text) in unit.structures.items() if isinstance(key, np.dtype)]
    others = [text for _, text in unit.structures.values() if text not in records]
    source = _SOURCE.format(
        title=title,
        header=HEADER,
        structures="\n".join(others),
        kernels=without_stores(kernels, unread),
        tables="\n".join(_folded(each, "") for each in storage.tables),
        arm=ARM,
        start=_indented(_start(storage.at_start, len(arms))),
        step=_indented(step),
    )
    state = (
        "/* The rest of the types are the filter's own. Nothing outside it should use them. */\n"
        + "\n".join(without_members(each, unread) for each in records)
        + "\n/* All that one arm remembers. It holds no pointer, so a copy is a checkpoint. */\n"
        + f"typedef struct mmc_state {{\n{_indented(members)}\n}} mmc_state;"
    ).replace("    real ", "    mmc_real ")
    interface = _interface(setup, arms[0], protected)
    definitions = _NO_FAST_MATH + "".join(_codes(interface))
    header = header_text(title, setup, interface, state, single=single, definitions=definitions)
    own_bytes = 8 + 4 * (setup.converter.modules + 1) * protected
    return CEstimator(
        header, source, interface, storage.state_bytes + own_bytes, storage.scratch_bytes
    )


def _by_path(by_arm: Sequence[TracedCall]) -> dict[tuple[str, ...], tuple[Argument, ...]]:
    """Each argument, as each arm has it."""
    return {each[0].path: each for each in zip(*(call.arguments for call in by_arm), strict=True)}


def _paths(call: KernelCall) -> list[tuple[str, ...]]:
    return [(name,) for name in call.function.__code__.co_varnames[: len(call.values)]]


def _translated(unit: TranslationUnit, by_arm: Sequence[TracedCall]) -> CFunction:
    call, arguments = by_arm[0].call, _by_path(by_arm)

    def exported(path: tuple[str, ...], kind: Kind) -> Kind:
        if not isinstance(kind, NamedKind):
            return exported_kind(kind, arguments[path])
        return NamedKind(kind.name, tuple((n, exported((*path, n), k)) for n, k in kind.members))

    kinds = argument_kinds(call.function, call.before, {})
    return unit.function(call.function, tuple(map(exported, _paths(call), kinds)))


def _call(
    unit: TranslationUnit,
    storage: StateLayout,
    part: str,
    function: CFunction,
    by_arm: Sequence[TracedCall],
) -> str:
    """The C expression that calls a kernel."""
    arguments = _by_path(by_arm)

    def passed(path: tuple[str, ...], kind: Kind) -> list[str]:
        if not isinstance(kind, NamedKind):
            name = unit.unique(c_name("_".join((part, *path))), (part, path))
            return storage.place(name, kind, arguments[path])
        inner = [code for name, each in kind.members for code in passed((*path, name), each)]
        return [f"&(const {unit.c_type(kind)}){{{', '.join(inner)}}}"]

    codes = (", ".join(each) for each in map(passed, _paths(by_arm[0].call), function.kinds))
    listed = ",\n".join(_folded(each, "    ") for each in codes)
    return f"{function.name}(\n{listed})"


def _interface(setup: ArmSetup, calls: Sequence[TracedCall], protected: bool) -> Interface:
    """The members that any header has, and those that these kernels use."""
    used = {"reference", "std_v"}
    for traced in calls:
        used |= {e.member for e in traced.arguments if e.home in (Home.SAMPLE, Home.ESTIMATE)}
    sample = [each for each in sample_members(setup) if each.name in used]
    estimate = [each for each in estimate_members(setup) if each.name in used]
    if protected:
        bits = "as a sum of MMC_ALARM_ bits"
        estimate += [
            Member(
                "alarms", f"The alarms that stand anywhere in the arm, {bits}", c_type="uint32_t"
            ),
            Member(
                "module_alarms",
                f"Those that name each module, {bits}",
                length=setup.converter.modules,
                c_type="uint32_t",
            ),
        ]
    return Interface(with_flags(sample), estimate)


def _codes(interface: Interface) -> Iterator[str]:
    """Names for the values of the members that hold codes."""
    names = {each.name for each in interface.estimate}
    coded: dict[str, type[enum.IntEnum]] = {"doubt": Doubt, "switch_fault": SwitchFault}
    for member, codes in coded.items():
        if member in names:
            listed = [f"MMC_{member.upper()}_{each.name} = {each.value}," for each in codes]
            yield f"\nenum {{\n{_indented(listed)}\n}};\n"
    if "alarms" in names:
        yield "\n"
        for bit, kind in enumerate(ALARMS):
            yield f"#define MMC_ALARM_{kind.upper().replace('-', '_')} 0x{1 << bit:04x}ul\n"
        rules = list(enumerate(ALARMS.values()))
        of_modules = sum(1 << bit for bit, rule in rules if rule.of_a_module)
        yield f"#define MMC_MODULE_ALARMS 0x{of_modules:04x}ul /* those that name a module */\n"
        doubting = sum(1 << bit for bit, rule in rules if rule.doubt)
        yield f"#define MMC_DOUBTING_ALARMS 0x{doubting:04x}ul /* those that end trust */\n"


def _start(statements: dict[str, list[int]], arms: int) -> Iterator[str]:
    """What all arms share, and then each one's own."""
    yield from (text for text, owners in statements.items() if len(owners) == arms)
    for arm in range(arms):
        own = [text for text, owners in statements.items() if arm in owners and len(owners) < arms]
        if own:
            yield f"if ({ARM} == {arm}) {{\n{_indented(own)}\n}}"


def _indented(statements: Iterable[str]) -> str:
    return textwrap.indent("\n".join(statements), "    ")


def _folded(code: str, indent: str) -> str:
    return textwrap.fill(
        code, 96, initial_indent=indent, subsequent_indent=indent + "    ", break_on_hyphens=False,
        break_long_words=False,
    )  # fmt: skip
