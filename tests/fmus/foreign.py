"""A small FMU that is not ours: other names, other types, and its state in globals.

After step k it shows the voltage `gain`·k, the current −`drive`, the first gate k mod 2, and the
word of gates k mod 4. In FMI 3 the voltage and the current are one array. Step 1000 fails.
"""

import os
import re
import zipfile
from importlib.util import find_spec

import pytest

from fmus.compiler import compiled, fmi_headers
from fmus.platforms import host_platform

needs_pyfmi = pytest.mark.skipif(
    find_spec("pyfmi") is None and not os.environ.get("CI"), reason="PyFMI is not installed"
)

_SOURCE = """
#include <stddef.h>
#include <stdint.h>
static double reals[4] = {0, 0, 1, 0}; /* voltage, current, gain, drive */
static int steps;
static int step(void) {
    reals[0] = reals[2] * ++steps, reals[1] = -reals[3];
    return steps < 1000 ? 0 : 3;
}
#define EACH(body) { for (size_t k = 0; k < n; k++) body; return 0; }
#define ARGUMENTS(type) (void *c, const unsigned *vr, size_t n, type *v)
"""
_FUNCTIONS = {
    2: """
const char *fmi2GetVersion(void) { return "2.0"; }
const char *fmi2GetTypesPlatform(void) { return "default"; }
void *fmi2Instantiate(void) { return reals; }
int fmi2DoStep(void) { return step(); }
int fmi2GetReal ARGUMENTS(double) EACH(v[k] = reals[vr[k]])
int fmi2SetReal ARGUMENTS(double) EACH(reals[vr[k]] = v[k])
int fmi2GetInteger ARGUMENTS(int) EACH(v[k] = vr[k] == 5 ? steps % 4 : -steps)
int fmi2GetBoolean ARGUMENTS(int) EACH(v[k] = steps % 2)
""",
    3: """
void *fmi3InstantiateCoSimulation(void) { return reals; }
int fmi3DoStep(void) { return step(); }
int fmi3GetFloat64 ARGUMENTS(double) EACH({ *v++ = reals[vr[k]]; if (!vr[k]) *v++ = reals[1]; })
int fmi3SetFloat64 ARGUMENTS(double) EACH(reals[vr[k]] = v[k])
int fmi3GetInt16 ARGUMENTS(int16_t) EACH(v[k] = vr[k] == 5 ? steps % 4 : -steps)
int fmi3GetBoolean ARGUMENTS(_Bool) EACH(v[k] = steps % 2)
""",
}
_VARIABLES = {
    2: """
<ScalarVariable name="arm[1]" valueReference="0" causality="output"><Real/></ScalarVariable>
<ScalarVariable name="arm[2]" valueReference="1"><Real/></ScalarVariable>
<ScalarVariable name="gain" valueReference="2" causality="parameter" variability="fixed">
  <Real start="1"/></ScalarVariable>
<ScalarVariable name="drive" valueReference="3" causality="input"><Real start="0"/></ScalarVariable>
<ScalarVariable name="on" valueReference="4" variability="discrete"><Boolean/></ScalarVariable>
<ScalarVariable name="word" valueReference="5" variability="discrete"><Integer/></ScalarVariable>
<ScalarVariable name="down" valueReference="6" variability="discrete"><Integer/></ScalarVariable>
""",
    3: """
<Float64 name="arm" valueReference="0" causality="output"><Dimension start="2"/></Float64>
<Float64 name="gain" valueReference="2" causality="parameter" variability="fixed" start="1"/>
<Float64 name="drive" valueReference="3" causality="input" start="0"/>
<Boolean name="on" valueReference="4"/>
<Int16 name="bits" valueReference="5"><Alias name="word"/></Int16>
<Int16 name="down" valueReference="6"/>
""",
}


def idle_functions(fmi, source):
    """C for each of the standard's functions that `source` does not name."""
    header = (fmi_headers() / f"fmi{fmi}Functions.h").read_text()
    names = re.findall(rf"_Export\s+\w+\s+(fmi{fmi}\w+);", header)
    idle = [name for name in names if not re.search(rf"{name}\b", source)]
    return "".join(f"int {name}(void) {{ return 0; }}\n" for name in idle)


def foreign_members(fmi=2):
    source = _SOURCE + _FUNCTIONS[fmi] + idle_functions(fmi, _FUNCTIONS[fmi])
    host, token = host_platform(), "guid" if fmi == 2 else "instantiationToken"
    outputs = '<Outputs><Unknown index="1"/></Outputs>'
    description = f"""<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="{fmi}.0" modelName="Theirs" {token}="1">
<CoSimulation modelIdentifier="theirs" canBeInstantiatedOnlyOncePerProcess="true"/>
<ModelVariables>{_VARIABLES[fmi]}</ModelVariables>
<ModelStructure>{outputs if fmi == 2 else '<Output valueReference="0"/>'}</ModelStructure>
</fmiModelDescription>"""
    library = compiled({"theirs.c": source.encode()}, "theirs.c", host)
    return {
        "modelDescription.xml": description,
        f"binaries/{host.fmi2_folder if fmi == 2 else host.name}/theirs{host.suffix}": library,
    }


def packed(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path
