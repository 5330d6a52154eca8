/* A copper winding as an FMI 2 FMU: a resistor and an inductor. Its resistance rises as it warms. */
#include <stdlib.h>

#include "fmi2Functions.h"

#define COPPER_PER_K 0.0039

/* The value references of modelDescription.xml, and then the winding's own state. */
enum { CURRENT_A, VOLTAGE_V, WARMING_K, RESISTANCE_OHM, INDUCTANCE_H, KELVIN_PER_JOULE, FORMER_A, COUNT };

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real from_s, fmi2Real step_s, fmi2Boolean no_rollback) {
    double *x = c, drop_v = x[RESISTANCE_OHM] * (1 + COPPER_PER_K * x[WARMING_K]) * x[CURRENT_A];
    x[VOLTAGE_V] = drop_v + x[INDUCTANCE_H] * (x[CURRENT_A] - x[FORMER_A]) / step_s;
    x[WARMING_K] += x[KELVIN_PER_JOULE] * drop_v * x[CURRENT_A] * step_s;
    x[FORMER_A] = x[CURRENT_A];
    return fmi2OK;
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *host, fmi2Boolean visible, fmi2Boolean logging) {
    double *x = calloc(COUNT, sizeof *x);
    if (x) x[RESISTANCE_OHM] = 8, x[INDUCTANCE_H] = 0.001, x[KELVIN_PER_JOULE] = 5e-5;
    return x;
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference vr[], size_t n, const fmi2Real v[]) {
    for (size_t k = 0; k < n; k++) ((double *)c)[vr[k]] = v[k];
    return fmi2OK;
}

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference vr[], size_t n, fmi2Real v[]) {
    for (size_t k = 0; k < n; k++) v[k] = ((double *)c)[vr[k]];
    return fmi2OK;
}

fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean has_tolerance, fmi2Real tolerance,
                               fmi2Real start_s, fmi2Boolean has_stop, fmi2Real stop_s) {
    return fmi2OK;
}

const char *fmi2GetVersion(void) { return fmi2Version; }
const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }
fmi2Status fmi2EnterInitializationMode(fmi2Component c) { return fmi2OK; }
fmi2Status fmi2ExitInitializationMode(fmi2Component c) { return fmi2OK; }
fmi2Status fmi2Terminate(fmi2Component c) { return fmi2OK; }
void fmi2FreeInstance(fmi2Component c) { free(c); }
