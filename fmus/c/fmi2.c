/* The FMI 2.0 co-simulation interface to model.h. */
#ifndef DISABLE_PREFIX
#define FMI2_FUNCTION_PREFIX mmc_hil_
#endif
#include "fmi2Functions.h"
#include "host.h"

typedef struct {
    Model model;
    Host host;
    fmi2CallbackLogger logger;
    fmi2ComponentEnvironment environment;
    char name[];
} Instance;

#define MODEL (&((Instance *)c)->model)
#define HOST (&((Instance *)c)->host)

static fmi2Status report(fmi2Component c, const char *problem) {
    if (!problem) return fmi2OK;
    Instance *self = c;
    if (self->logger && HOST->logs_errors) /* the message is a format, but ours hold no percent sign */
        self->logger(self->environment, self->name, fmi2Error, ERROR_CATEGORY, problem);
    return fmi2Error;
}

static fmi2Status warn(fmi2Component c, const char *warning) {
    if (!warning) return fmi2OK;
    Instance *self = c;
    if (self->logger && HOST->logs_warnings)
        self->logger(self->environment, self->name, fmi2Warning, WARNING_CATEGORY, warning);
    return fmi2Warning;
}

const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }
const char *fmi2GetVersion(void) { return fmi2Version; }

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *callbacks, fmi2Boolean visible,
                              fmi2Boolean logging) {
    Instance *self = name && callbacks ? calloc(1, sizeof *self + strlen(name) + 1) : NULL;
    if (!self) return NULL;
    strcpy(self->name, name);
    self->logger = callbacks->logger;
    self->environment = callbacks->componentEnvironment;
    host_set_logging(&self->host, logging, 0, NULL);
    if (type != fmi2CoSimulation || !guid || strcmp(guid, MODEL_GUID)) {
        report(self, "expected co-simulation and the GUID of this FMU's modelDescription.xml");
        free(self);
        return NULL;
    }
    model_reset(&self->model);
    return self;
}

void fmi2FreeInstance(fmi2Component c) { free(c); }

fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean has_tolerance, fmi2Real tolerance,
                               fmi2Real start_s, fmi2Boolean has_stop, fmi2Real stop_s) {
    MODEL->state.start_s = MODEL->state.time_s = start_s;
    HOST->has_stop = has_stop, HOST->stop_s = stop_s;
    return fmi2OK;
}

fmi2Status fmi2EnterInitializationMode(fmi2Component c) { return fmi2OK; }
fmi2Status fmi2ExitInitializationMode(fmi2Component c) { return report(c, model_begin(MODEL)); }
fmi2Status fmi2Terminate(fmi2Component c) { return fmi2OK; }

fmi2Status fmi2Reset(fmi2Component c) {
    model_reset(MODEL);
    HOST->has_stop = false;
    return fmi2OK;
}

fmi2Status fmi2SetDebugLogging(fmi2Component c, fmi2Boolean on, size_t count, const fmi2String names[]) {
    return report(c, host_set_logging(HOST, on, count, names));
}

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference vr[], size_t count, fmi2Real values[]) {
    return report(c, model_get(MODEL, vr, count, values));
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference vr[], size_t count,
                       const fmi2Real values[]) {
    return report(c, model_set(MODEL, vr, count, values));
}

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real from_s, fmi2Real step_s, fmi2Boolean no_rollback) {
    const char *problem = host_step(HOST, MODEL, from_s, step_s);
    return problem ? report(c, problem) : warn(c, model_warning(MODEL));
}

fmi2Status fmi2GetRealStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Real *value) {
    if (kind != fmi2LastSuccessfulTime) return fmi2Discard;
    *value = MODEL->state.time_s;
    return fmi2OK;
}

fmi2Status fmi2GetBooleanStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Boolean *value) {
    if (kind != fmi2Terminated) return fmi2Discard;
    *value = fmi2False; /* it never asks to stop */
    return fmi2OK;
}

fmi2Status fmi2GetFMUstate(fmi2Component c, fmi2FMUstate *saved) {
    return report(c, copy_state(&MODEL->state, sizeof(State), saved));
}

fmi2Status fmi2SetFMUstate(fmi2Component c, fmi2FMUstate saved) {
    return report(c, restore_state(MODEL, saved));
}

fmi2Status fmi2FreeFMUstate(fmi2Component c, fmi2FMUstate *saved) {
    if (saved) free(*saved), *saved = NULL;
    return fmi2OK;
}

fmi2Status fmi2SerializedFMUstateSize(fmi2Component c, fmi2FMUstate saved, size_t *size) {
    *size = sizeof(State);
    return fmi2OK;
}

fmi2Status fmi2SerializeFMUstate(fmi2Component c, fmi2FMUstate saved, fmi2Byte bytes[], size_t size) {
    return report(c, serialise_state(saved, bytes, size));
}

fmi2Status fmi2DeSerializeFMUstate(fmi2Component c, const fmi2Byte bytes[], size_t size,
                                   fmi2FMUstate *saved) {
    *saved = NULL;
    return report(c, copy_state(bytes, size, saved));
}

/* FMI wants every function exported, used or not. */
#define NO_VARIABLES(function, Values)                                                         \
    fmi2Status function(fmi2Component c, const fmi2ValueReference vr[], size_t n, Values v[]) { \
        return report(c, n ? "every variable of this FMU is Real" : NULL);                     \
    }
#define UNSUPPORTED(function, ...) \
    fmi2Status function(fmi2Component c, __VA_ARGS__) { return report(c, #function " is not supported"); }
#define NO_STATUS(function, Value) \
    fmi2Status function(fmi2Component c, const fmi2StatusKind kind, Value *v) { return fmi2Discard; }

NO_VARIABLES(fmi2GetInteger, fmi2Integer)
NO_VARIABLES(fmi2GetBoolean, fmi2Boolean)
NO_VARIABLES(fmi2GetString, fmi2String)
NO_VARIABLES(fmi2SetInteger, const fmi2Integer)
NO_VARIABLES(fmi2SetBoolean, const fmi2Boolean)
NO_VARIABLES(fmi2SetString, const fmi2String)
UNSUPPORTED(fmi2GetDirectionalDerivative, const fmi2ValueReference a[], size_t m,
            const fmi2ValueReference b[], size_t n, const fmi2Real seed[], fmi2Real out[])
UNSUPPORTED(fmi2SetRealInputDerivatives, const fmi2ValueReference vr[], size_t n,
            const fmi2Integer order[], const fmi2Real values[])
UNSUPPORTED(fmi2GetRealOutputDerivatives, const fmi2ValueReference vr[], size_t n,
            const fmi2Integer order[], fmi2Real values[])
NO_STATUS(fmi2GetStatus, fmi2Status)
NO_STATUS(fmi2GetIntegerStatus, fmi2Integer)
NO_STATUS(fmi2GetStringStatus, fmi2String)

fmi2Status fmi2CancelStep(fmi2Component c) { return report(c, "no step is ever pending"); }
