/* From a half bridge's gate to its switches: the driver's delay, then dead time. */
#ifndef MMC_DRIVER_H
#define MMC_DRIVER_H

#include "types.h"

/* Queues this step's edges, and replaces them with those that fall due. Returns their number. */
static int delay_edges(Converter *c, Arm *arm, int h, double step_s, double edges[MAX_EDGES], int count) {
    double *due_s = arm->driver_due_s[h];
    int waiting = arm->halves[h].edges_in_driver, due = 0;
    for (int edge = 0; edge < count; edge++) {
        if (waiting == MAX_EDGES_IN_DRIVER) c->driver_overflowed = true;
        else due_s[waiting++] = edges[edge] * step_s + c->settings.driver_delay_s;
    }
    for (; due < waiting && due < MAX_EDGES && due_s[due] < step_s * (1 - 1e-9); due++)
        edges[due] = greater(due_s[due] / step_s, 0);
    for (int edge = due; edge < waiting; edge++) due_s[edge - due] = due_s[edge] - step_s;
    arm->halves[h].edges_in_driver = waiting - due;
    return due;
}

static void set_inserted(HalfBridge *half, Pattern *pattern, bool inserted, double tau) {
    if (inserted == half->inserted) return;
    double change = inserted ? 1 : -1;
    half->inserted = inserted;
    pattern->at[pattern->toggles++] = tau;
    pattern->share += change * (1 - tau);
    pattern->moment += change * tau * (1 - tau) / 2;
}

/* In dead time the diodes decide: a half bridge is inserted if the current into it, i + b_{j−1}, is positive. */
static bool diodes_insert(const Settings *s, const Arm *arm, int h, double after_s) {
    double current_a = arm->current_a + arm->slope_a_per_s * after_s;
    if (FULL_BRIDGE || h == 0) return polarity(h) * current_a > 0;
    /* Insertion quenches the clamp above, so only what lasts half the dead time counts. */
    const Module *above = &arm->modules[h - 1];
    double quenched_a = above->voltage_v * s->dead_time_s / (2 * s->clamp_inductance_h);
    return current_a + greater(above->clamp_a - quenched_a, 0) > 0;
}

static bool is_at_rest(const HalfBridge *half) {
    return half->inserted == half->driven && half->edges_in_driver == 0;
}

static void make_steady(Pattern *pattern, bool inserted) {
    pattern->starts_inserted = inserted;
    pattern->toggles = 0;
    pattern->share = inserted;
    pattern->moment = pattern->slack = 0;
}

/* Moves half bridge h's switches through one step, in which its gate has these edges. */
static void drive_half(Converter *c, Arm *arm, int h, double step_s, double edges[MAX_EDGES], int count,
                       Pattern *pattern) {
    const Settings *s = &c->settings;
    HalfBridge *half = &arm->halves[h];
    make_steady(pattern, half->inserted);
    if (count == 0 && is_at_rest(half)) return;
    if (s->driver_delay_s > 0) count = delay_edges(c, arm, h, step_s, edges, count);

    double dead_end = half->dead_left_s / step_s;
    for (int edge = 0; edge < count; edge++) {
        double tau = edges[edge];
        if (dead_end <= tau) set_inserted(half, pattern, half->driven, dead_end);
        half->driven = !half->driven;
        dead_end = tau + s->dead_time_s / step_s;
        if (s->dead_time_s > 0) set_inserted(half, pattern, diodes_insert(s, arm, h, tau * step_s), tau);
    }
    if (dead_end <= 1) set_inserted(half, pattern, half->driven, dead_end);
    half->dead_left_s = half->inserted == half->driven ? 0 : (dead_end - 1) * step_s;
}

#endif
