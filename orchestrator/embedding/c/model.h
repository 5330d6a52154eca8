/* An estimator as a co-simulation slave: each step is one call of mmc_step.
 * Functions return NULL, or a message that names what went wrong. */
#ifndef MMC_MODEL_H
#define MMC_MODEL_H

#include <math.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* It includes mmc_estimator.h, and copies between its structs and the variables. The first
 * variable is the parameter `arm`; the inputs follow, and then the outputs. */
#include "variables.h"

/* All that a saved state holds. */
typedef struct {
    char guid[sizeof MODEL_GUID]; /* so that another FMU's state is refused */
    struct {
        double sample_hz;
    } settings;
    double start_s, time_s, values[VARIABLE_COUNT];
    bool running;
    mmc_state estimator;
} State;

typedef struct {
    State state;
    char message[200];
} Model;

static void model_reset(Model *model) {
    memset(&model->state, 0, sizeof model->state);
    memcpy(model->state.guid, MODEL_GUID, sizeof MODEL_GUID);
    model->state.settings.sample_hz = MODEL_SAMPLE_HZ;
    for (int j = 0; j < MMC_MODULES; j++) model->state.values[FIRST_OUTPUT + j] = MODEL_RATED_V;
}

static const char *model_begin(Model *model) {
    double arm = model->state.values[0];
    if (!(arm >= 0 && arm < MODEL_ARMS && arm == floor(arm))) {
        snprintf(model->message, sizeof model->message,
                 "arm must be a whole number from 0 to %d, not %g", MODEL_ARMS - 1, arm);
        return model->message;
    }
    mmc_init(&model->state.estimator, (int)arm);
    model->state.running = true;
    return NULL;
}

static const char *model_get(Model *model, const unsigned references[], size_t count, double values[]) {
    for (size_t k = 0; k < count; k++) {
        if (references[k] >= VARIABLE_COUNT) return "unknown value reference";
        values[k] = model->state.values[references[k]];
    }
    return NULL;
}

static const char *model_set(Model *model, const unsigned references[], size_t count,
                             const double values[]) {
    for (size_t k = 0; k < count; k++) {
        if (references[k] >= FIRST_OUTPUT) return "only arm and the inputs can be set";
        if (references[k] == 0 && model->state.running) return "arm cannot be set now";
    }
    for (size_t k = 0; k < count; k++) model->state.values[references[k]] = values[k];
    return NULL;
}

static const char *model_step(Model *model, double from_s, double step_s) {
    State *state = &model->state;
    mmc_sample sample;
    mmc_estimate estimate;
    if (!state->running) return "the FMU is not initialised";
    if (!(fabs(step_s * MODEL_SAMPLE_HZ - 1) < 1e-4)) {
        snprintf(model->message, sizeof model->message,
                 "it was made for samples at %g Hz, so a step must be %.9g s, not %.9g s",
                 MODEL_SAMPLE_HZ, 1 / MODEL_SAMPLE_HZ, step_s);
        return model->message;
    }
    if (!(fabs(from_s - state->time_s) * MODEL_SAMPLE_HZ < 0.5))
        return "a step must go forward from where the last one ended";
    memset(&sample, 0, sizeof sample);
    memset(&estimate, 0, sizeof estimate);
    if (!read_inputs(state->values, &sample)) return "a gate must be 0, 1, or -1 if it is lost";
    mmc_step(&state->estimator, &sample, &estimate);
    write_outputs(&estimate, state->values);
    state->time_s = from_s + step_s;
    return NULL;
}

static const char *model_warning(Model *model) {
    (void)model;
    return NULL;
}

#endif
