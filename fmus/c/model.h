/* The converter as a co-simulation slave, apart from any one version of FMI.
 * Functions return NULL, or a message that names what went wrong. */
#ifndef MMC_MODEL_H
#define MMC_MODEL_H

#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>

#include "config.h"
#include "converter.h"

/* All that a saved state holds. */
typedef struct {
    char guid[sizeof MODEL_GUID]; /* so that another FMU's state is refused */
    Settings settings;            /* as last set; the converter takes them at its next sample */
    Outputs outputs;
    Converter converter;
    Sensors sensors;
    double start_s, time_s;
    bool running, changed, within_sample, inputs_checked;
} State;

typedef struct {
    State state;
    Converter scratch;
    char message[300];
} Model;

typedef enum { FIXED, TUNABLE, INPUT, OUTPUT } Access;

typedef struct {
    const char *name;
    size_t offset;
    Access access;
    double start, least, most;
} Variable;

/* Indexed by value reference. */
static const Variable VARIABLES[] = {
#include "variables.inc"
};

#define VARIABLE_COUNT (sizeof VARIABLES / sizeof *VARIABLES)

static double *value_of(Model *model, size_t reference) {
    return (double *)(void *)((char *)&model->state + VARIABLES[reference].offset);
}

static void model_reset(Model *model) {
    memset(&model->state, 0, sizeof model->state);
    memcpy(model->state.guid, MODEL_GUID, sizeof MODEL_GUID);
    for (size_t reference = 0; reference < VARIABLE_COUNT; reference++)
        *value_of(model, reference) = VARIABLES[reference].start;
    model->state.changed = true;
}

/* Until the model runs, its outputs follow the settings. */
static const char *model_settle(Model *model) {
    State *state = &model->state;
    if (state->running || !state->changed) return NULL;
    const char *problem = converter_start(&state->converter, &state->sensors, &state->settings, &state->outputs);
    state->changed = problem != NULL;
    return problem;
}

static const char *model_begin(Model *model) {
    const char *problem = model_settle(model);
    model->state.running = !problem;
    return problem;
}

static const char *model_get(Model *model, const unsigned references[], size_t count, double values[]) {
    bool running = model->state.running;
    for (size_t k = 0; k < count; k++) {
        if (references[k] >= VARIABLE_COUNT) return "unknown value reference";
        if (!running && VARIABLES[references[k]].access == OUTPUT) {
            const char *problem = model_settle(model);
            if (problem) return problem;
        }
        values[k] = *value_of(model, references[k]);
    }
    return NULL;
}

/* Sets all of the values, or none. */
static const char *model_set(Model *model, const unsigned references[], size_t count,
                             const double values[]) {
    for (size_t k = 0; k < count; k++) {
        if (references[k] >= VARIABLE_COUNT) return "unknown value reference";
        const Variable *variable = &VARIABLES[references[k]];
        if (variable->access == OUTPUT || (variable->access == FIXED && model->state.running))
            snprintf(model->message, sizeof model->message, "%s cannot be set now", variable->name);
        else if (!(values[k] >= variable->least && values[k] <= variable->most))
            snprintf(model->message, sizeof model->message, "%s must be from %g to %g, not %g",
                     variable->name, variable->least, variable->most, values[k]);
        else
            continue;
        return model->message;
    }
    for (size_t k = 0; k < count; k++) {
        double *value = value_of(model, references[k]);
        model->state.changed |= *value != values[k];
        *value = values[k];
    }
    return NULL;
}

static const char *take_settings(State *state) {
    if (state->within_sample || !state->changed) return NULL;
    const char *problem = converter_apply(&state->converter, &state->settings);
    state->changed = problem != NULL;
    return problem;
}

/* The converter keeps to its own sample grid, so the size of a step cannot alter its course. */
static const char *model_step(Model *model, double from_s, double step_s) {
    State *state = &model->state;
    Converter *converter = &state->converter;
    if (!state->running) return "the FMU is not initialised";
    double sample_hz = state->settings.sample_hz;
    double target = (from_s + step_s - state->start_s) * sample_hz;
    double slack = lesser(1e-6 + 1e-9 * target, 0.01); /* importers that sum their steps drift */
    if (!(step_s >= 0 && target < 1e15 && fabs(from_s - state->time_s) * sample_hz < 0.5))
        return "a step must go forward from where the last one ended";

    while ((double)(converter->sample + 1) <= target + slack) {
        const char *problem = take_settings(state);
        if (!problem) problem = converter_sample(converter, &state->sensors, &state->outputs);
        if (problem) return problem;
        state->within_sample = false;
    }
    double share = target - (double)converter->sample;
    if (share > slack) {
        const char *problem = take_settings(state);
        if (problem) return problem;
        state->within_sample = true;
        converter_peek(converter, &state->sensors, &model->scratch, share, &state->outputs);
    }
    state->time_s = from_s + step_s;
    return NULL;
}

/* Some hosts write 0 to every input that is not wired, which ruins the run without an error.
 * Call it after a good step. It answers once, about the first one. */
static const char *model_warning(Model *model) {
    if (model->state.inputs_checked) return NULL;
    model->state.inputs_checked = true;
    char names[160] = "";
    for (size_t reference = 0; reference < VARIABLE_COUNT; reference++) {
        const Variable *variable = &VARIABLES[reference];
        if (variable->access != INPUT || variable->start == 0 || *value_of(model, reference) != 0)
            continue;
        size_t used = strlen(names);
        snprintf(names + used, sizeof names - used, "%s%s", used ? ", " : "", variable->name);
    }
    if (!*names) return NULL;
    snprintf(model->message, sizeof model->message,
             "these inputs are 0, though their start values are not: %s. If they are not wired, "
             "wire each to its start value", names);
    return model->message;
}

#endif
