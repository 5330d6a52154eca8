/* Phase-shifted carriers and dead time: when each module switches within a step. */
#ifndef MMC_MODULATOR_H
#define MMC_MODULATOR_H

#include "types.h"

/* An arm's reference and carrier over one step, as functions of the step's share τ. */
typedef struct {
    double step_s;
    double reference, rise, bulge; /* reference + rise·τ + bulge·τ·(1 − τ) */
    double carrier_turns, turns_per_step;
} Waveforms;

/* (1 ∓ m·sin ωt)/2, minus for an upper arm. */
static double arm_reference(const Settings *s, int arm, double time_s) {
    double turns = s->output_hz * time_s + s->phase_deg / 360 - (arm / 2) / 3.0;
    double swing = s->index * sin(TWO_PI * (turns - floor(turns))) / 2;
    return arm % 2 ? 0.5 + swing : 0.5 - swing;
}

/* Sets what the modulator holds for a whole sample. */
static void hold_shifts(const Settings *s, int index, Arm *arm) {
    double direction = arm->measured_a < 0 ? -1 : 1;
    double adjustment = s->level_adjustment * (s->level_follows_current != 0 ? direction : 1);
    for (int j = 0; j < MODULES; j++) {
        double level = adjustment * (0.5 - j / (MODULES - 1.0)); /* δ_j, (11) or (16) */
        arm->modules[j].reference_shift =
            s->offset[index][j] + direction * s->signed_offset[index][j] - level;
    }
}

/* The reference less the carrier: the gate is on while this is positive. */
static double margin(const Waveforms *w, const Module *module, double turns, double tau) {
    turns += w->turns_per_step * tau;
    double carrier = 1 - fabs(2 * (turns < 1 ? turns : turns - 1) - 1);
    return w->reference + tau * (w->rise + w->bulge * (1 - tau)) + module->reference_shift - carrier;
}

/* Fills `edges` with the gate's toggles, and returns their number. A step is shorter than half
 * a carrier period, so the carrier has at most one corner in it. */
static int commanded_edges(const Waveforms *w, const Module *module, double edges[3]) {
    double turns = w->carrier_turns + module->carrier_shift;
    turns = turns < 1 ? turns : turns - 1;
    double from = 0, before = margin(w, module, turns, 0);
    int count = 0;
    if ((before > 0) != module->gate) edges[count++] = 0; /* an input has just changed */
    if (fabs(before) > 2 * w->turns_per_step + fabs(w->rise) + fabs(w->bulge)) return count;

    double to = lesser(((turns < 0.5 ? 0.5 : 1) - turns) / w->turns_per_step, 1);
    for (; from < 1; from = to, to = 1) {
        double after = margin(w, module, turns, to);
        if ((after > 0) != (before > 0)) {
            double per_margin = (to - from) / (before - after);
            double tau = from + before * per_margin;
            tau += margin(w, module, turns, tau) * per_margin; /* for the reference's curve */
            edges[count++] = lesser(greater(tau, from), to);
        }
        before = after;
    }
    return count;
}

static void set_inserted(Module *module, Pattern *pattern, bool inserted, double tau) {
    if (inserted == module->inserted) return;
    double change = inserted ? 1 : -1;
    module->inserted = inserted;
    pattern->at[pattern->toggles++] = tau;
    pattern->share += change * (1 - tau);
    pattern->moment += change * tau * (1 - tau) / 2;
}

/* In dead time the diodes decide: the module is inserted if i + b_{j−1} > 0. */
static bool diodes_insert(const Settings *s, const Arm *arm, int j, double after_s) {
    double current_a = arm->current_a + arm->slope_a_per_s * after_s;
    if (j == 0) return current_a > 0;
    /* Insertion quenches the clamp above, so only what lasts half the dead time counts. */
    const Module *above = &arm->modules[j - 1];
    double quenched_a = above->voltage_v * s->dead_time_s / (2 * s->clamp_inductance_h);
    return current_a + greater(above->clamp_a - quenched_a, 0) > 0;
}

/* Moves module j's switches through one step. */
static void switch_module(const Settings *s, const Waveforms *w, Arm *arm, int j, Pattern *pattern) {
    Module *module = &arm->modules[j];
    double edges[3];
    int count = commanded_edges(w, module, edges);
    pattern->starts_inserted = module->inserted;
    pattern->toggles = 0;
    pattern->share = module->inserted;
    pattern->moment = 0;
    module->gate_steps += module->gate;
    if (count == 0 && module->inserted == module->gate) return;

    double dead_end = module->dead_left_s / w->step_s;
    for (int edge = 0; edge < count; edge++) {
        double tau = edges[edge];
        if (dead_end <= tau) set_inserted(module, pattern, module->gate, dead_end);
        module->gate = !module->gate;
        module->gate_steps += module->gate ? 1 - tau : tau - 1;
        dead_end = tau + s->dead_time_s / w->step_s;
        if (s->dead_time_s > 0)
            set_inserted(module, pattern, diodes_insert(s, arm, j, tau * w->step_s), tau);
    }
    if (dead_end <= 1) set_inserted(module, pattern, module->gate, dead_end);
    module->dead_left_s = module->inserted == module->gate ? 0 : (dead_end - 1) * w->step_s;
}

#endif
