/* The sources: the DC link's with its ripple, and the grid behind the load with its disturbances. */
#ifndef MMC_SOURCES_H
#define MMC_SOURCES_H

#include "types.h"

typedef struct {
    double link_v, grid_v[PHASES];
} Sources;

static bool controls_current(const Settings *s) { return s->grid_peak_v > 0 && is_on(s->current_control); }

/* From 0 to 2π, where phase a has made so many turns. */
static double phase_rad(double turns, int phase) {
    turns -= phase / 3.0;
    return TWO_PI * (turns - floor(turns));
}

/* ωt of a phase's reference. */
static double output_rad(const Settings *s, int phase, double time_s) {
    return phase_rad(s->output_hz * time_s + s->phase_deg / 360, phase);
}

/* A new frequency takes over at the angle that the grid has reached. */
static void hold_grid_frequency(Converter *c) {
    const Settings *s = &c->settings;
    double hz = s->grid_hz > 0 ? s->grid_hz : s->output_hz;
    c->grid_turns += (c->grid_hz - hz) * sample_start_s(c);
    c->grid_hz = hz;
}

/* In open loop `phase_deg` is the converter's lead. Under current control it moves the grid too. */
static double grid_rad(const Converter *c, int phase, double time_s) {
    const Settings *s = &c->settings;
    double angle_deg = s->grid_phase_deg + (controls_current(s) ? s->phase_deg : 0);
    return phase_rad(c->grid_hz * time_s + c->grid_turns + angle_deg / 360, phase);
}

static Sources sources_at(const Converter *c, double time_s) {
    const Settings *s = &c->settings;
    Sources sources = {s->dc_link_v, {0}};
    if (s->ripple_share > 0) sources.link_v *= 1 + s->ripple_share * sin(TWO_PI * s->ripple_hz * time_s);
    for (int p = 0; p < PHASES; p++) {
        if (is_on(s->use_external_grid)) {
            sources.grid_v[p] = s->external_v_grid[p];
        } else if (s->grid_peak_v > 0) {
            double sine = sin(grid_rad(c, p, time_s)), square = sine * sine;
            double fifth = sine * (5 - square * (20 - 16 * square)); /* sin 5ωt */
            sources.grid_v[p] = s->grid_share[p] * s->grid_peak_v * (sine + s->grid_fifth_harmonic * fifth);
        }
    }
    return sources;
}

#endif
