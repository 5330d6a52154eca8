/* The sources: the DC link with its ripple, and the grid behind the load. */
#ifndef MMC_SOURCES_H
#define MMC_SOURCES_H

#include "types.h"

typedef struct {
    double link_v, grid_v[PHASES];
} Sources;

/* ωt of a phase, from 0 to 2π. The reference and the grid share it. */
static double output_rad(const Settings *s, int phase, double time_s) {
    double turns = s->output_hz * time_s + s->phase_deg / 360 - phase / 3.0;
    return TWO_PI * (turns - floor(turns));
}

static Sources sources_at(const Settings *s, double time_s) {
    Sources sources = {s->dc_link_v, {0}};
    if (s->ripple_share > 0) sources.link_v *= 1 + s->ripple_share * sin(TWO_PI * s->ripple_hz * time_s);
    for (int p = 0; p < PHASES && s->grid_peak_v > 0; p++) {
        double sine = sin(output_rad(s, p, time_s)), square = sine * sine;
        double fifth = sine * (5 - square * (20 - 16 * square)); /* sin 5ωt */
        sources.grid_v[p] = s->grid_peak_v * (sine + s->grid_fifth_harmonic * fifth);
    }
    return sources;
}

#endif
