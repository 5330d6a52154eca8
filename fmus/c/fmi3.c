/* The FMI 3.0 co-simulation interface to model.h. */
#ifndef FMI3_OVERRIDE_FUNCTION_PREFIX
#define FMI3_FUNCTION_PREFIX mmc_hil_
#endif
#include "fmi3Functions.h"
#include "host.h"

typedef struct {
    Model model;
    Host host;
    fmi3LogMessageCallback logger;
    fmi3InstanceEnvironment environment;
} Instance;

#define MODEL (&((Instance *)c)->model)
#define HOST (&((Instance *)c)->host)
#define REFERENCES const fmi3ValueReference vr[], size_t n

static fmi3Status report(fmi3Instance c, const char *problem) {
    if (!problem) return fmi3OK;
    Instance *self = c;
    if (self->logger && HOST->logs_errors)
        self->logger(self->environment, fmi3Error, ERROR_CATEGORY, problem);
    return fmi3Error;
}

static fmi3Status warn(fmi3Instance c, const char *warning) {
    if (!warning) return fmi3OK;
    Instance *self = c;
    if (self->logger && HOST->logs_warnings)
        self->logger(self->environment, fmi3Warning, WARNING_CATEGORY, warning);
    return fmi3Warning;
}

const char *fmi3GetVersion(void) { return fmi3Version; }

fmi3Instance fmi3InstantiateCoSimulation(fmi3String name, fmi3String token, fmi3String resources,
                                         fmi3Boolean visible, fmi3Boolean logging,
                                         fmi3Boolean event_mode, fmi3Boolean early_return, REFERENCES,
                                         fmi3InstanceEnvironment environment,
                                         fmi3LogMessageCallback logger,
                                         fmi3IntermediateUpdateCallback update) {
    Instance *self = calloc(1, sizeof *self);
    if (!self) return NULL;
    self->logger = logger;
    self->environment = environment;
    host_set_logging(&self->host, logging, 0, NULL);
    if (event_mode || !token || strcmp(token, MODEL_GUID)) {
        report(self, "expected no event mode, and the token of this FMU's modelDescription.xml");
        free(self);
        return NULL;
    }
    model_reset(&self->model);
    return self;
}

void fmi3FreeInstance(fmi3Instance c) { free(c); }

fmi3Status fmi3EnterInitializationMode(fmi3Instance c, fmi3Boolean has_tolerance, fmi3Float64 tolerance,
                                       fmi3Float64 start_s, fmi3Boolean has_stop, fmi3Float64 stop_s) {
    MODEL->state.start_s = MODEL->state.time_s = start_s;
    HOST->has_stop = has_stop, HOST->stop_s = stop_s;
    return fmi3OK;
}

fmi3Status fmi3ExitInitializationMode(fmi3Instance c) { return report(c, model_begin(MODEL)); }
fmi3Status fmi3Terminate(fmi3Instance c) { return fmi3OK; }

fmi3Status fmi3Reset(fmi3Instance c) {
    model_reset(MODEL);
    return fmi3OK;
}

fmi3Status fmi3SetDebugLogging(fmi3Instance c, fmi3Boolean on, size_t n, const fmi3String names[]) {
    return report(c, host_set_logging(HOST, on, n, names));
}

/* FMI 3 wants time as a variable. It takes the reference after the table's last. */
fmi3Status fmi3GetFloat64(fmi3Instance c, REFERENCES, fmi3Float64 values[], size_t count) {
    const char *problem = n == count ? NULL : "every variable of this FMU is a scalar";
    for (size_t k = 0; k < n && !problem; k++) {
        if (vr[k] == VARIABLE_COUNT) values[k] = MODEL->state.time_s;
        else problem = model_get(MODEL, &vr[k], 1, &values[k]);
    }
    return report(c, problem);
}

fmi3Status fmi3SetFloat64(fmi3Instance c, REFERENCES, const fmi3Float64 values[], size_t count) {
    return report(c, n == count ? model_set(MODEL, vr, n, values) : "expected one value a reference");
}

fmi3Status fmi3DoStep(fmi3Instance c, fmi3Float64 from_s, fmi3Float64 step_s, fmi3Boolean no_rollback,
                      fmi3Boolean *event, fmi3Boolean *terminate, fmi3Boolean *early, fmi3Float64 *end_s) {
    const char *problem = host_step(HOST, MODEL, from_s, step_s);
    *event = *terminate = *early = fmi3False;
    *end_s = MODEL->state.time_s;
    return problem ? report(c, problem) : warn(c, model_warning(MODEL));
}

fmi3Status fmi3GetFMUState(fmi3Instance c, fmi3FMUState *saved) {
    return report(c, copy_state(&MODEL->state, sizeof(State), saved));
}

fmi3Status fmi3SetFMUState(fmi3Instance c, fmi3FMUState saved) {
    return report(c, restore_state(MODEL, saved));
}

fmi3Status fmi3FreeFMUState(fmi3Instance c, fmi3FMUState *saved) {
    if (saved) free(*saved), *saved = NULL;
    return fmi3OK;
}

fmi3Status fmi3SerializedFMUStateSize(fmi3Instance c, fmi3FMUState saved, size_t *size) {
    *size = sizeof(State);
    return fmi3OK;
}

fmi3Status fmi3SerializeFMUState(fmi3Instance c, fmi3FMUState saved, fmi3Byte bytes[], size_t size) {
    return report(c, serialise_state(saved, bytes, size));
}

fmi3Status fmi3DeserializeFMUState(fmi3Instance c, const fmi3Byte bytes[], size_t size,
                                   fmi3FMUState *saved) {
    *saved = NULL;
    return report(c, copy_state(bytes, size, saved));
}

/* FMI wants every function exported, used or not. */
#define NO_VARIABLES(function, ...)                                          \
    fmi3Status function(fmi3Instance c, REFERENCES, __VA_ARGS__) {           \
        return report(c, n ? "every variable of this FMU is Float64" : NULL); \
    }
#define NO_TYPE(Type)                                        \
    NO_VARIABLES(fmi3Get##Type, fmi3##Type v[], size_t count) \
    NO_VARIABLES(fmi3Set##Type, const fmi3##Type v[], size_t count)
#define UNSUPPORTED(function, ...) \
    fmi3Status function(__VA_ARGS__) { return report(c, #function " is not supported"); }
#define DERIVATIVE                                                                            \
    fmi3Instance c, REFERENCES, const fmi3ValueReference known[], size_t m, const fmi3Float64 in[], \
        size_t n_in, fmi3Float64 out[], size_t n_out
#define INSTANTIATION                                                                            \
    fmi3String name, fmi3String token, fmi3String resources, fmi3Boolean visible, fmi3Boolean logging, \
        fmi3InstanceEnvironment environment, fmi3LogMessageCallback logger

NO_TYPE(Float32) NO_TYPE(Boolean) NO_TYPE(String)
NO_TYPE(Int8) NO_TYPE(Int16) NO_TYPE(Int32) NO_TYPE(Int64)
NO_TYPE(UInt8) NO_TYPE(UInt16) NO_TYPE(UInt32) NO_TYPE(UInt64)
NO_VARIABLES(fmi3GetBinary, size_t sizes[], fmi3Binary v[], size_t count)
NO_VARIABLES(fmi3SetBinary, const size_t sizes[], const fmi3Binary v[], size_t count)
NO_VARIABLES(fmi3GetClock, fmi3Clock v[])
NO_VARIABLES(fmi3SetClock, const fmi3Clock v[])
NO_VARIABLES(fmi3GetIntervalDecimal, fmi3Float64 v[], fmi3IntervalQualifier q[])
NO_VARIABLES(fmi3GetIntervalFraction, fmi3UInt64 v[], fmi3UInt64 w[], fmi3IntervalQualifier q[])
NO_VARIABLES(fmi3GetShiftDecimal, fmi3Float64 v[])
NO_VARIABLES(fmi3GetShiftFraction, fmi3UInt64 v[], fmi3UInt64 w[])
NO_VARIABLES(fmi3SetIntervalDecimal, const fmi3Float64 v[])
NO_VARIABLES(fmi3SetIntervalFraction, const fmi3UInt64 v[], const fmi3UInt64 w[])
NO_VARIABLES(fmi3SetShiftDecimal, const fmi3Float64 v[])
NO_VARIABLES(fmi3SetShiftFraction, const fmi3UInt64 v[], const fmi3UInt64 w[])
UNSUPPORTED(fmi3GetDirectionalDerivative, DERIVATIVE)
UNSUPPORTED(fmi3GetAdjointDerivative, DERIVATIVE)
UNSUPPORTED(fmi3GetOutputDerivatives, fmi3Instance c, REFERENCES, const fmi3Int32 orders[],
            fmi3Float64 v[], size_t count)
UNSUPPORTED(fmi3GetNumberOfVariableDependencies, fmi3Instance c, fmi3ValueReference vr, size_t *n)
UNSUPPORTED(fmi3GetVariableDependencies, fmi3Instance c, fmi3ValueReference vr, size_t of[],
            fmi3ValueReference on[], size_t at[], fmi3DependencyKind kinds[], size_t n)
UNSUPPORTED(fmi3UpdateDiscreteStates, fmi3Instance c, fmi3Boolean *again, fmi3Boolean *terminate,
            fmi3Boolean *nominals, fmi3Boolean *values, fmi3Boolean *has_next, fmi3Float64 *next_s)
UNSUPPORTED(fmi3CompletedIntegratorStep, fmi3Instance c, fmi3Boolean no_rollback, fmi3Boolean *event,
            fmi3Boolean *terminate)
UNSUPPORTED(fmi3EvaluateDiscreteStates, fmi3Instance c)
UNSUPPORTED(fmi3EnterEventMode, fmi3Instance c)
UNSUPPORTED(fmi3EnterStepMode, fmi3Instance c)
UNSUPPORTED(fmi3EnterConfigurationMode, fmi3Instance c)
UNSUPPORTED(fmi3ExitConfigurationMode, fmi3Instance c)
UNSUPPORTED(fmi3EnterContinuousTimeMode, fmi3Instance c)
UNSUPPORTED(fmi3SetTime, fmi3Instance c, fmi3Float64 time_s)
UNSUPPORTED(fmi3SetContinuousStates, fmi3Instance c, const fmi3Float64 v[], size_t n)
UNSUPPORTED(fmi3GetContinuousStates, fmi3Instance c, fmi3Float64 v[], size_t n)
UNSUPPORTED(fmi3GetContinuousStateDerivatives, fmi3Instance c, fmi3Float64 v[], size_t n)
UNSUPPORTED(fmi3GetNominalsOfContinuousStates, fmi3Instance c, fmi3Float64 v[], size_t n)
UNSUPPORTED(fmi3GetEventIndicators, fmi3Instance c, fmi3Float64 v[], size_t n)
UNSUPPORTED(fmi3GetNumberOfEventIndicators, fmi3Instance c, size_t *n)
UNSUPPORTED(fmi3GetNumberOfContinuousStates, fmi3Instance c, size_t *n)
UNSUPPORTED(fmi3ActivateModelPartition, fmi3Instance c, fmi3ValueReference clock, fmi3Float64 time_s)

fmi3Instance fmi3InstantiateModelExchange(INSTANTIATION) { return NULL; }
fmi3Instance fmi3InstantiateScheduledExecution(INSTANTIATION, fmi3ClockUpdateCallback update,
                                               fmi3LockPreemptionCallback lock,
                                               fmi3UnlockPreemptionCallback unlock) {
    return NULL;
}
