/* What a host has asked of one instance, apart from any one version of FMI.
 * model.h is the converter's or an estimator's. */
#ifndef MMC_HOST_H
#define MMC_HOST_H

#include "model.h"

#define WARNING_CATEGORY "logStatusWarning"
#define ERROR_CATEGORY "logStatusError"

typedef struct {
    bool logs_warnings, logs_errors, has_stop;
    double stop_s;
} Host;

/* With no names, every category is switched. */
static const char *host_set_logging(Host *host, bool on, size_t count, const char *const names[]) {
    for (size_t k = 0; k < count; k++)
        if (strcmp(names[k], WARNING_CATEGORY) && strcmp(names[k], ERROR_CATEGORY))
            return "the log categories are " WARNING_CATEGORY " and " ERROR_CATEGORY;
    host->logs_warnings = host->logs_errors = on && !count;
    for (size_t k = 0; k < count; k++) {
        if (strcmp(names[k], ERROR_CATEGORY)) host->logs_warnings = on;
        else host->logs_errors = on;
    }
    return NULL;
}

/* A host that sums its steps ends a little past the stop time, which is no error. */
static const char *host_step(const Host *host, Model *model, double from_s, double step_s) {
    double rounding_s = 1e-3 / model->state.settings.sample_hz + 1e-9 * fabs(host->stop_s);
    if (!host->has_stop || !(from_s + step_s > host->stop_s + rounding_s))
        return model_step(model, from_s, step_s);
    snprintf(model->message, sizeof model->message, "a step to %.9g s is past the stop time, %.9g s",
             from_s + step_s, host->stop_s);
    return model->message;
}

/* Copies a state, live or serialised, into `*saved`, which it allocates if that is NULL. */
static const char *copy_state(const void *bytes, size_t size, void **saved) {
    if (size != sizeof(State) || memcmp(bytes, MODEL_GUID, sizeof MODEL_GUID))
        return "the state is not from this FMU";
    if (!*saved && !(*saved = malloc(sizeof(State)))) return "out of memory";
    memcpy(*saved, bytes, sizeof(State));
    return NULL;
}

static const char *restore_state(Model *model, const void *saved) {
    void *live = &model->state;
    return saved ? copy_state(saved, sizeof(State), &live) : "no state was given";
}

static const char *serialise_state(const void *saved, void *bytes, size_t size) {
    if (!saved || !bytes || size < sizeof(State)) return "no state was given, or no room for it";
    return copy_state(saved, sizeof(State), &bytes);
}

#endif
