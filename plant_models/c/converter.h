/* The switched model of a diode-clamped MMC, one sample at a time:
 *
 *   converter_start, then for each sample converter_apply (if a setting changed) and
 *   converter_sample. */
#ifndef MMC_CONVERTER_H
#define MMC_CONVERTER_H

#include <string.h>

#include "sensors.h"

#define MAX_STEPS_PER_SAMPLE 100000

/* Enough steps to resolve the carrier and every time constant. */
static double steps_needed(const Settings *s) {
    double least_f = INFINITY, most_esr_ohm = 0, per_s = greater(20 * s->carrier_hz, 400 * s->output_hz);
    for (int a = 0; a < ARMS; a++)
        for (int j = 0; j < MODULES; j++) {
            least_f = lesser(least_f, s->capacitance_f[a][j]);
            most_esr_ohm = greater(most_esr_ohm, s->esr_ohm[a][j]);
            per_s = greater(per_s, 100 / (s->leakage_ohm[a][j] * s->capacitance_f[a][j]));
        }
    double clamp_ohm = 2 * most_esr_ohm + s->clamp_resistance_ohm + s->switch_resistance_ohm;
    double arm_ohm = MODULES * (most_esr_ohm + s->switch_resistance_ohm);
    /* The error goes with the step squared and with the clamps' pulses, which a slow carrier swells. */
    double swell = lesser(greater(60 * s->output_hz / s->carrier_hz, 1), 16);
    per_s = greater(per_s, 4 * sqrt(swell * 2 / (s->clamp_inductance_h * least_f)));
    per_s = greater(per_s, 4 * clamp_ohm / s->clamp_inductance_h);
    per_s = greater(per_s, 50 * sqrt(MODULES / (s->arm_inductance_h * least_f)));
    per_s = greater(per_s, 20 * arm_ohm / s->arm_inductance_h);
    /* The load's branch is stable at any step, so an open circuit need not stall the run. */
    per_s = greater(per_s, lesser(4 * load_loop_ohm(s) / load_loop_h(s), 8 * per_s));
    return greater(ceil(per_s / s->sample_hz - 1e-9), 1);
}

/* Takes new settings. Returns false, and changes nothing, if they are too stiff to solve. */
static bool converter_apply(Converter *c, const Settings *s) {
    double steps = steps_needed(s);
    if (!(steps <= MAX_STEPS_PER_SAMPLE)) return false;
    c->settings = *s;
    c->steps_per_sample = (int)steps;
    for (int a = 0; a < ARMS; a++)
        for (int j = 0; j < MODULES; j++) {
            Module *module = &c->arms[a].modules[j];
            module->per_farad = 1 / s->capacitance_f[a][j];
            module->leakage_per_s = module->per_farad / s->leakage_ohm[a][j];
        }
    return true;
}

static bool converter_start(Converter *c, const Settings *s, Outputs *out) {
    memset(c, 0, sizeof *c);
    if (!converter_apply(c, s)) return false;
    for (int a = 0; a < ARMS; a++) {
        Waveforms at_zero = {0, arm_reference(s, a, 0), 0, 0, 0, 0};
        hold_shifts(s, a, &c->arms[a]);
        for (int j = 0; j < MODULES; j++) {
            Module *module = &c->arms[a].modules[j];
            module->carrier_shift = (a % 2 ? MODULES - 1 - j : j) / (double)MODULES; /* (12), (13) */
            module->voltage_v = s->initial_voltage_v[a][j];
            module->gate = module->inserted = margin(&at_zero, module, module->carrier_shift, 0) > 0;
        }
    }
    read_sample(c, out);
    return true;
}

/* Solves the first `share` of the next sample. */
static void integrate(Converter *c, double share) {
    const Settings *s = &c->settings;
    int steps = (int)ceil(share * c->steps_per_sample);
    double step_s = share / (s->sample_hz * steps), start_s = (double)c->sample / s->sample_hz;
    double step_rad = TWO_PI * s->output_hz * step_s, references[PHASES];
    Branches branches = make_branches(s, step_s);
    Pattern patterns[ARMS][MODULES];
    ArmVoltage voltages[ARMS];
    Current currents[ARMS];

    for (int a = 0; a < ARMS; a++) hold_shifts(s, a, &c->arms[a]);
    for (int p = 0; p < PHASES; p++) references[p] = arm_reference(s, 2 * p, start_s);
    for (int step = 0; step < steps; step++) {
        double turns = s->carrier_hz * (start_s + step * step_s);
        for (int p = 0; p < PHASES; p++) {
            double from = references[p], to = arm_reference(s, 2 * p, start_s + (step + 1) * step_s);
            Waveforms w = {step_s, from, to - from, step_rad * step_rad * (from + to - 1) / 4,
                           turns - floor(turns), s->carrier_hz * step_s};
            for (int a = 2 * p; a < 2 * p + 2; a++) {
                voltages[a] = switch_arm(s, s->esr_ohm[a], &w, &c->arms[a], patterns[a]);
                w.reference = 1 - w.reference, w.rise = -w.rise, w.bulge = -w.bulge;
            }
            references[p] = to;
        }
        step_currents(c, &branches, voltages, currents);
        for (int a = 0; a < ARMS; a++)
            charge_arm(s, s->esr_ohm[a], &c->arms[a], patterns[a], currents[a], step_s);
    }
}

/* Returns false if the solution is no longer finite. */
static bool converter_sample(Converter *c, Outputs *out) {
    integrate(c, 1);
    c->sample++;
    read_sample(c, out);
    return isfinite(out->i_out[0]);
}

/* Reads the outputs part of the way into the next sample. It works on a copy, so where a caller
 * looks has no effect on the trajectory. */
static void converter_peek(const Converter *c, Converter *scratch, double share, Outputs *out) {
    *scratch = *c;
    integrate(scratch, share);
    read_instant(scratch, out);
}

#endif
