"""A source-only FMU of a plain leg, with the habits of other tools' exports.

Like OpenModelica's, it switches only where a step ends. Its string parameter `habit` chooses what
it does from 20 ms on. Its functions have a prefix, and its model lies in a second file.
"""

from orchestrator import load_scenario
from tests.fmus.foreign import idle_functions, packed

OUTPUTS = [
    f"{family}_{arm}{module}"
    for family, modules in (("v_arm", [""]), ("i_arm", [""]), ("gate", "1234"), ("v_cap", "1234"))
    for arm in ("upper", "lower")
    for module in (f"_{j}".rstrip("_") for j in modules)
]
_LEG = """
#include <math.h>
#include "leg.h"
double x[24] = {[12] = 100, 100, 100, 100, 100, 100, 100, 100};
void leg_step(double end_s, double step_s) {
    double *v_arm = x, *i_arm = x + 2, *gate = x + 4, *v_cap = x + 12;
    double load_v = 10 * (i_arm[0] - i_arm[1]);
    for (int a = 0; a < 2; a++) {
        double start_a = i_arm[a];
        i_arm[a] += step_s / 0.005 * (200 - v_arm[a] - 0.1 * start_a + (2 * a - 1) * load_v);
        double reference = (1 + (2 * a - 1) * x[DEPTH] * sin(100 * M_PI * end_s)) / 2;
        v_arm[a] = 0;
        for (int j = 4 * a; j < 4 * a + 4; j++) {
            v_cap[j] += gate[j] * (start_a + i_arm[a]) / 2 * step_s / 0.003;
            gate[j] = reference > acos(cos(2 * M_PI * (1973 * end_s + j / 4.0))) / M_PI;
            v_arm[a] += gate[j] * v_cap[j];
        }
    }
}
"""
_HEADER = """
enum { DEPTH = 20, TOLERANCE, ENABLED };
extern double x[24];
void leg_step(double, double);
"""
_INTERFACE = """
#define FMI2_FUNCTION_PREFIX leg_
#include "fmi2Functions.h"
#include <assert.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>
#include "model/leg.h"
static fmi2CallbackFunctions host;
static int logging, steps;
static char habit[99];
#define HAS(name) (from_s > 0.01999 && !strcmp(habit, name))
#define SAY(status, ...) host.logger(host.componentEnvironment, "leg", status, "log", __VA_ARGS__)
fmi2Status fmi2DoStep(fmi2Component c, fmi2Real from_s, fmi2Real step_s, fmi2Boolean b) {
    if (HAS("formats")) return SAY(fmi2Error, "%s #r12# is at %.1f V", "Trip:", 123.44), fmi2Error;
    if (HAS("quiet")) return logging ? SAY(fmi2Error, "no convergence"), fmi2Error : fmi2Error;
    if (HAS("prints")) return puts("assertion violated"), fmi2Error;
    if (HAS("warns")) return SAY(fmi2Warning, "held at t = %g", from_s), fmi2Warning;
    if (HAS("exits")) SAY(fmi2Fatal, "licence lost"), exit(7);
    if (HAS("crashes")) *(volatile int *)8 = 0;
    if (HAS("hangs")) fclose(fopen("hanging", "w")), pause();
    if (HAS("forks") && !fork()) sleep(600), _exit(0);
    assert(!HAS("aborts") && !HAS("forks"));
    if (strcmp(habit, "coarse")) leg_step(from_s + step_s, step_s);
    else if (++steps % 3 == 0) leg_step(from_s + step_s, 3 * step_s);
    return fmi2OK;
}
fmi2Component fmi2Instantiate(fmi2String n, fmi2Type t, fmi2String g, fmi2String r,
                              const fmi2CallbackFunctions *given, fmi2Boolean v, fmi2Boolean on) {
    return host = *given, logging = on, x;
}
fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean has, fmi2Real tolerance, fmi2Real s,
                               fmi2Boolean h, fmi2Real e) {
    return x[TOLERANCE] = has ? tolerance : -1, fmi2OK;
}
#define EACH(name, values, body) fmi2Status name(fmi2Component c, const unsigned vr[], size_t n, \\
    values) { for (size_t k = 0; k < n; k++) body; return fmi2OK; }
EACH(fmi2GetReal, fmi2Real v[], v[k] = x[vr[k]])
EACH(fmi2SetReal, const fmi2Real v[], x[vr[k]] = v[k])
EACH(fmi2SetBoolean, const fmi2Boolean v[], x[ENABLED] = v[k])
EACH(fmi2SetString, const fmi2String v[], strcpy(habit, v[k]))
const char *fmi2GetVersion(void) { return "2.0"; }
const char *fmi2GetTypesPlatform(void) { return "default"; }
"""
_OTHER_VARIABLES = """
<ScalarVariable name="depth" valueReference="20" causality="input">
  <Real start="0"/></ScalarVariable>
<ScalarVariable name="tolerance" valueReference="21"><Real/></ScalarVariable>
<ScalarVariable name="is_enabled" valueReference="22"><Real/></ScalarVariable>
<ScalarVariable name="enabled" valueReference="0" causality="parameter" variability="fixed">
  <Boolean start="false"/></ScalarVariable>
<ScalarVariable name="taps" valueReference="0" causality="parameter" variability="fixed">
  <Integer start="0"/></ScalarVariable>
<ScalarVariable name="habit" valueReference="0" causality="parameter" variability="fixed">
  <String start=""/></ScalarVariable>
"""


def leg_members():
    outputs = "".join(
        f'<ScalarVariable name="{name}" valueReference="{k}" causality="output"><Real/>'
        "</ScalarVariable>"
        for k, name in enumerate(OUTPUTS)
    )
    unknowns = "".join(f'<Unknown index="{k + 1}"/>' for k in range(len(OUTPUTS)))
    return {
        "modelDescription.xml": f"""<fmiModelDescription fmiVersion="2.0" modelName="Leg" guid="1">
<CoSimulation modelIdentifier="leg"><SourceFiles>
  <File name="interface.c"/><File name="model/leg.c"/><File name="idle.c"/>
</SourceFiles></CoSimulation><DefaultExperiment tolerance="3e-7"/>
<ModelVariables>{outputs}{_OTHER_VARIABLES}</ModelVariables>
<ModelStructure><Outputs>{unknowns}</Outputs></ModelStructure></fmiModelDescription>""",
        "sources/interface.c": _INTERFACE,
        "sources/model/leg.c": _LEG,
        "sources/model/leg.h": _HEADER,
        "sources/idle.c": idle_functions(2, _INTERFACE),
    }


def leg_fmu(folder):
    return packed(folder / "leg.fmu", leg_members())


def leg_scenario(habit="", overrides=None):
    table = {
        "duration_s": 0.04,
        "sample_hz": 10_000.0,
        "converter": {"modules": 4, "dc_link_v": 400.0, "capacitance_f": 0.003}
        | {"arm_inductance_h": 0.005, "clamp_inductance_h": 1.0, "clamp_drop_v": 1000.0},
        "modulation": {"carrier_hz": 1973.0, "output_hz": 50.0, "index": 0.9},
        "channels": {"index": "depth"},
        "fmu": {"start_values": {"habit": habit}},
    }
    return load_scenario(table, overrides)
