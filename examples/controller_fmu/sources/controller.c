/* The controller of converter_controller.py as an FMI 2 FMU. */
#include <math.h>
#include <stdlib.h>

#include "fmi2Functions.h"

/* The value references of modelDescription.xml, and then the controller's own state. */
enum { I_TOP, I_BOTTOM, M_TOP, M_BOTTOM, PEAK_A, GAIN_OHM, RATE, OUTPUT_HZ, LINK_V, CLOCK_S,
       SINE_V, COSINE_V, COUNT };

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real from_s, fmi2Real step_s, fmi2Boolean no_rollback) {
    double *x = c, angle = 6.283185307179586 * x[OUTPUT_HZ] * x[CLOCK_S];
    double sine = sin(angle), cosine = cos(angle);
    double error_v = x[GAIN_OHM] * (x[PEAK_A] * sine - (x[I_TOP] - x[I_BOTTOM]));
    x[SINE_V] += x[RATE] * step_s * error_v * sine;
    x[COSINE_V] += x[RATE] * step_s * error_v * cosine;
    double output_v = error_v + x[SINE_V] * sine + x[COSINE_V] * cosine;
    double swing = output_v / x[LINK_V];
    swing = swing < -0.5 ? -0.5 : swing > 0.5 ? 0.5 : swing;
    x[M_TOP] = 0.5 - swing, x[M_BOTTOM] = 0.5 + swing;
    return fmi2OK;
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *host, fmi2Boolean visible, fmi2Boolean logging) {
    double *x = calloc(COUNT, sizeof *x);
    if (x) x[PEAK_A] = 200, x[GAIN_OHM] = 4, x[RATE] = 400, x[OUTPUT_HZ] = 50, x[LINK_V] = 9600;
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
