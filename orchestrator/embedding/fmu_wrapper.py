"""Wrap C that has `mmc_estimator.h` in an FMU, whether it is ours or a user's."""

import math
from collections.abc import Iterable, Iterator, Mapping
from importlib.resources import files

from estimator_node.estimators.base import ArmSetup
from fmus.compiler import compiled
from fmus.description import MODEL_IDENTIFIER, Identity, model_description
from fmus.export import binary_targets, content_guid, zipped
from fmus.platforms import binary_members
from fmus.variables import Role, Variable
from orchestrator.embedding.header import HEADER, Interface
from orchestrator.embedding.members import Member, presence_flag

IDENTIFIER = "mmc_estimator"
# Hidden, or a function of the user's with a name such as `step` would yield to the C library's.
_FLAGS = ("-O2", "-ffp-contract=off", "-fno-math-errno", "-fvisibility=hidden", "-I.")

_VARIABLES_H = """\
/* The FMU's variables, by value reference. */
#include "{header}"
{preamble}
#define MODEL_GUID "{guid}"
#define MODEL_ARMS {arms}
#define MODEL_RATED_V {rated_v!r}
#ifdef MMC_SAMPLE_HZ
#define MODEL_SAMPLE_HZ ((double)(MMC_SAMPLE_HZ))
#else
#define MODEL_SAMPLE_HZ {sample_hz!r}
#endif
#define FIRST_OUTPUT {first_output}
#define VARIABLE_COUNT {count}

{checks}

/* Whether each gate has a value that a gate can have. */
static bool read_inputs(const double *values, mmc_sample *sample) {{
{reads}
    return true;
}}

static void write_outputs(const mmc_estimate *estimate, double *values) {{
{writes}
}}
"""


def wrapped(
    sources: Mapping[str, bytes],
    main: str,
    interface: Interface,
    setup: ArmSetup,
    *,
    description: str,
    header: str = HEADER,
    preamble: str = "",
    platforms: Iterable[str] = (),
    documents: Mapping[str, bytes] | None = None,
) -> bytes:
    """An FMI 2 FMU of `sources`, of which `main` is compiled. An instance estimates one arm.

    `preamble` is C that the wrapper reads after the header.
    """
    targets, arms = binary_targets(platforms), setup.converter.arms
    listed = ", ".join(f"{place} {arm}" for place, arm in enumerate(arms))
    scalars = [Variable("arm", Role.FIXED, "1", f"Which arm: {listed}", most=len(arms) - 1)]
    scalars += _scalars(_inputs(interface), Role.INPUT)
    first_output = len(scalars)
    scalars += _scalars(interface.estimate, Role.HELD)
    places = {each.name.removesuffix("[1]"): place for place, each in enumerate(scalars)}

    sources = dict(sources) | _fmi_sources()
    guid = content_guid(sources.values())
    sources["variables.h"] = _VARIABLES_H.format(
        header=header,
        preamble=preamble,
        guid=guid,
        arms=len(arms),
        rated_v=float(setup.converter.rated_module_v),
        sample_hz=float(setup.sample_hz),
        first_output=first_output,
        count=len(scalars),
        checks="\n".join(_length_checks(interface)),
        reads="\n".join(_reads(interface, places)),
        writes="\n".join(_writes(interface, places)),
    ).encode()
    identity = Identity(IDENTIFIER, "MMC estimator", description, ("fmi2.c", main), False)
    libraries = {
        target: compiled(sources, identity.source_files, target, portable=portable, flags=_FLAGS)
        for target, portable in targets.items()
    }
    xml = model_description(scalars, guid, 2, 1 / setup.sample_hz, 1.0, identity)
    members = {"modelDescription.xml": xml} | binary_members(libraries, 2, IDENTIFIER)
    members |= {f"sources/{name}": text for name, text in sources.items()}
    members |= {f"documentation/{name}": text for name, text in (documents or {}).items()}
    return zipped(members)


def _fmi_sources() -> dict[str, bytes]:
    """The converter's FMI layer serves any model.h."""
    sources = {name: (files("fmus") / "c" / name).read_bytes() for name in ("fmi2.c", "host.h")}
    prefixes = (f"PREFIX {name}_".encode() for name in (MODEL_IDENTIFIER, IDENTIFIER))
    sources["fmi2.c"] = sources["fmi2.c"].replace(next(prefixes), next(prefixes))
    return sources | {"model.h": (files(__package__) / "c" / "model.h").read_bytes()}


def _signals(interface: Interface) -> list[Member]:
    return [each for each in interface.sample if not each.name.startswith("has_")]


def _inputs(interface: Interface) -> list[Member]:
    """`reference` gets a flag too, since a host writes 0 and not NaN to an input left unwired."""
    signals = _signals(interface)
    return [*signals, *filter(None, map(presence_flag, signals))]


def _scalars(members: Iterable[Member], role: Role) -> list[Variable]:
    return [
        Variable(name, role, each.unit or "1", each.description, least=-math.inf, most=math.inf)
        for each in members
        for name in each.elements
    ]


def _length_checks(interface: Interface) -> Iterator[str]:
    """A wrong length fails to compile, under a name that says why."""
    for struct, members in (("sample", interface.sample), ("estimate", interface.estimate)):
        for each in members:
            if each.length is not None:
                array = f"((mmc_{struct} *)0)->{each.name}"
                fits = f"sizeof {array} == {each.length} * sizeof *{array}"
                yield f"typedef char {each.name}_must_have_{each.length}_elements[{fits} ? 1 : -1];"


def _each_element(member: Member, place: int, statement: str) -> str:
    """`statement` names the member as {member} and its variable as {value}."""
    if member.length is None:
        return "    " + statement.format(member=member.name, value=f"values[{place}]")
    filled = statement.format(member=f"{member.name}[j]", value=f"values[{place} + j]")
    return f"    for (int j = 0; j < {member.length}; j++) {filled}"


def _reads(interface: Interface, places: Mapping[str, int]) -> Iterator[str]:
    for each in interface.sample:
        place, statement = places[each.name], "sample->{member} = {value};"
        if each.name.startswith("has_"):
            statement = "sample->{member} = {value} != 0;"
        elif each.is_whole:
            whole = "{value} == floor({value})"
            limit = "1" if each.name == "gates" else "127"
            yield _each_element(
                each, place, f"if (!(fabs({{value}}) <= {limit} && {whole})) return false;"
            )
        elif each.name == "reference":
            given = f"{{value}} != 0 || values[{places['has_reference']}] != 0"
            statement = f"sample->{{member}} = {given} ? {{value}} : NAN;"
        yield _each_element(each, place, statement)


def _writes(interface: Interface, places: Mapping[str, int]) -> Iterator[str]:
    for each in interface.estimate:
        yield _each_element(each, places[each.name], "{value} = estimate->{member};")
