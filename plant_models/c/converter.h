/* The switched model of an MMC, one sample at a time:
 *
 *   converter_start, then for each sample converter_apply (if a setting changed) and
 *   converter_sample.
 *
 * They return NULL, or a message that names what went wrong. */
#ifndef MMC_CONVERTER_H
#define MMC_CONVERTER_H

#include <string.h>

#include "faults.h"
#include "modulator.h"
#include "sensors.h"

#define MAX_STEPS_PER_SAMPLE 100000

/* Steps a second that resolve the clamps. */
static double clamp_steps_per_s(const Settings *s, double least_f, double most_esr_ohm) {
    double loop_ohm = 2 * most_esr_ohm + s->clamp_resistance_ohm + s->switch_resistance_ohm;
    /* The error goes with the step squared and with the clamps' pulses, which a slow carrier swells. */
    double swell = choice(s->kind) == PHASE_SHIFTED ? within(60 * s->output_hz / s->carrier_hz, 1, 16) : 16;
    return 4 * greater(sqrt(swell * 2 / (s->clamp_inductance_h * least_f)), loop_ohm / s->clamp_inductance_h);
}

/* Enough steps to resolve the carrier and every time constant. */
static double steps_needed(const Settings *s) {
    double least_f = INFINITY, most_esr_ohm = 0;
    /* Between held gates, with no clamps and no grid, only the arms' slow ringing is left to follow. */
    bool smooth = !has_carriers(s) && is_digital(s) && !is_on(s->clamps) && s->grid_peak_v == 0;
    double per_s = (smooth ? 100 : 400) * greater(s->output_hz, s->grid_hz);
    if (has_carriers(s)) per_s = greater(per_s, 20 * s->carrier_hz);
    if (s->ripple_share > 0) per_s = greater(per_s, 50 * s->ripple_hz);
    for (int a = 0; a < ARMS; a++)
        for (int j = 0; j < MODULES; j++) {
            least_f = lesser(least_f, s->capacitance_f[a][j]);
            most_esr_ohm = greater(most_esr_ohm, s->esr_ohm[a][j]);
            per_s = greater(per_s, 100 / (s->leakage_ohm[a][j] * s->capacitance_f[a][j]));
        }
    double arm_ohm = MODULES * (most_esr_ohm + SIDES * s->switch_resistance_ohm);
    if (is_on(s->clamps)) per_s = greater(per_s, clamp_steps_per_s(s, least_f, most_esr_ohm));
    per_s = greater(per_s, (smooth ? 18 : 50) * sqrt(MODULES / (s->arm_inductance_h * least_f)));
    per_s = greater(per_s, 20 * arm_ohm / s->arm_inductance_h);
    /* The load's branch is stable at any step, so an open circuit need not stall the run. */
    per_s = greater(per_s, lesser(4 * load_loop_ohm(s) / load_loop_h(s), 8 * per_s));
    return greater(ceil(per_s / s->sample_hz - 1e-9), 1);
}

/* Takes new settings, or changes nothing. */
static const char *converter_apply(Converter *c, const Settings *s) {
    double steps = steps_needed(s);
    if (FULL_BRIDGE && is_on(s->clamps)) return "full bridges have no clamps";
    if (s->dc_fault_ohm > 0 && link_is_ideal(s))
        return "a DC fault needs a link with resistance or inductance: an ideal one would not feel it";
    if (!(steps <= MAX_STEPS_PER_SAMPLE))
        return "a time constant is too short for sample_hz: check the inductances, capacitances and leakage";
    c->settings = *s;
    c->usual_steps = (int)steps;
    hold_grid_frequency(c);
    for (int a = 0; a < ARMS; a++)
        for (int j = 0; j < MODULES; j++) {
            Module *module = &c->arms[a].modules[j];
            module->per_farad = 1 / s->capacitance_f[a][j];
            module->level_share = 0.5 - j / (MODULES - 1.0);
            module->leakage_per_s = module->per_farad / s->leakage_ohm[a][j];
        }
    hold_faults(c, c->stage.blocked);
    return NULL;
}

/* The modulator takes the controller's latest commands. */
static void apply_commands(Converter *c) {
    c->commands = c->controller.next;
    c->index = c->commands.follows_sine ? c->stage.index_share * c->settings.index * c->settings.link_ratio : 0;
    for (int a = 0; a < ARMS; a++) hold_shifts(c, a);
}

/* Whether diodes hold every current at zero, by more than the sources move in a sample. */
static bool all_currents_rest(const Converter *c) {
    double margin = TWO_PI * c->grid_hz / c->settings.sample_hz;
    for (int a = 0; a < ARMS; a++) {
        const Arm *arm = &c->arms[a];
        if (!arm->open || arm->current_a != 0 || arm->forward < margin || arm->forward > 1 - margin) return false;
    }
    return true;
}

/* Sets what holds for the whole of the coming sample. */
static void hold_stage(Converter *c) {
    const Settings *s = &c->settings;
    bool was_blocked = c->stage.blocked;
    c->stage = stage_at(s, sample_start_s(c));
    c->stage.blocked |= c->trip.tripped;
    if (c->stage.blocked != was_blocked) hold_faults(c, c->stage.blocked);
    c->steps = c->usual_steps;
    if (!is_on(s->clamps) && all_currents_rest(c)) return;
    for (int a = 0; a < ARMS; a++)
        if (c->arms[a].open) c->steps = (int)greater(c->steps, ceil(OPEN_STEPS_PER_S / s->sample_hz));
}

static const char *converter_start(Converter *c, Sensors *sensors, const Settings *s, Outputs *out) {
    memset(c, 0, sizeof *c);
    memset(sensors, 0, sizeof *sensors);
    const char *problem = converter_apply(c, s);
    if (!problem) problem = start_sensors(sensors, s);
    if (problem) return problem;
    if (whole_gate_delay(s) > MAX_GATE_DELAY_SAMPLES) return "gate_delay_s must be less than 64 samples";

    hold_stage(c);
    start_controller(c);
    apply_commands(c);
    for (int a = 0; a < ARMS; a++) {
        double swing = c->swing[a / 2] = swing_at(s, c->index, a / 2, 0);
        double reference = a % 2 ? 0.5 + swing : 0.5 - swing;
        Waveforms w = make_waveforms(s, 0, 0, reference, reference);
        for (int j = 0; j < MODULES; j++) c->arms[a].modules[j].voltage_v = s->initial_voltage_v[a][j];
        for (int h = 0; h < HALVES; h++) {
            HalfBridge *half = &c->arms[a].halves[h];
            if (h == MODULES) negate_for_right_side(&w);
            half->carrier_shift = carrier_shift(s, a, h % MODULES);
            half->gate = half->driven = half->inserted = margin(&w, half, own_turns(&w, half), 0) > 0;
            half->insertion = half->inserted && half->fault != SHORTED;
            half->logged_gates = half->gate ? UINT64_MAX : 0;
            latch_reference(&w, half, 0);
        }
    }
    read_sample(c, sensors, out);
    return NULL;
}

/* From each of an arm's gates to its half bridge's pattern. The logger takes the gates at this step's
 * share `logs_at`, if that is from 0 to 1. */
static void switch_arm(Converter *c, Arm *arm, Waveforms waveforms, double weight, double logs_at,
                       Pattern patterns[HALVES]) {
    const Waveforms *w = &waveforms;
    int latch = has_carriers(&c->settings) ? choice(c->settings.latch) : NO_LATCH;
    bool logs = 0 < logs_at && logs_at <= 1;
    for (int h = 0; h < HALVES; h++) {
        HalfBridge *half = &arm->halves[h];
        if (FULL_BRIDGE && h == MODULES) negate_for_right_side(&waveforms);
        if (!latch && !logs && is_at_rest(half) && gate_stays(w, half)) { /* most steps, so be quick */
            follow_gate(half, NULL, 0, weight);
            make_steady(&patterns[h], half->inserted);
            continue;
        }
        double edges[MAX_EDGES];
        int count = latch ? latched_edges(w, half, latch, edges) : natural_edges(w, half, edges);
        if (logs) take_gate(half, edges, count, logs_at);
        follow_gate(half, edges, count, weight);
        drive_half(c, arm, h, w->step_s, edges, count, &patterns[h]);
    }
}

/* Solves the coming sample between these two shares of it. `sensors` may be NULL. */
static void integrate(Converter *c, Sensors *sensors, double from, double to) {
    const Settings *s = &c->settings;
    int steps = (int)ceil((to - from) * c->steps - 1e-9);
    if (steps < 1) return;
    double step_s = (to - from) / (s->sample_hz * steps), weight = (to - from) * c->steps / steps;
    double start_s = ((double)c->sample + from) / s->sample_hz;
    double logs_at = s->gate_delay_s > 0 ? (gates_taken_at(s) - from) / (to - from) * steps : 0;
    Branches branches;
    make_branches(&branches, s, c->stage.resistor_ohm, step_s);
    Sources sources = sources_at(c, start_s);
    Pattern patterns[ARMS][HALVES];
    Currents currents;
    bool faulty = false;

    for (int a = 0; a < ARMS; a++) faulty |= c->arms[a].faulty;
    for (int p = 0; p < PHASES; p++) c->swing[p] = swing_at(s, c->index, p, start_s);
    for (int step = 0; step < steps; step++) {
        double end_s = start_s + (step + 1) * step_s;
        for (int p = 0; p < PHASES; p++) {
            double former = c->swing[p];
            c->swing[p] = swing_at(s, c->index, p, end_s);
            Waveforms w = make_waveforms(s, start_s + step * step_s, step_s, 0.5 - former, 0.5 - c->swing[p]);
            for (int a = 2 * p; a < 2 * p + 2; a++) {
                switch_arm(c, &c->arms[a], w, weight, logs_at - step, patterns[a]);
                mirror_for_lower_arm(s, &w);
            }
        }
        Drive drive = {sources, sources_at(c, end_s)};
        sources = drive.end;
        if (faulty) step_faulty_currents(c, &branches, &drive, step_s, patterns, &currents);
        else step_healthy_currents(c, &branches, &drive, step_s, patterns, &currents);
        c->source_a = currents.source_a;

        double age_s = (1 - to) / s->sample_hz + (steps - 1 - step) * step_s;
        for (int a = 0; a < ARMS; a++) {
            if (sensors && sensors->current[a].memory_s > 0) sense_current(sensors, c, a, currents.arms[a], step_s, age_s);
            charge_arm(s, s->esr_ohm[a], &c->arms[a], patterns[a], currents.arms[a], step_s);
        }
        if (sensors) sense_voltages(sensors, c, &sources, patterns, step_s, age_s);
    }
}

/* Solves the first `share` of the coming sample. The commands that the controller computes at its
 * start apply `latency_samples` into it, and so at 1 only with the sample after. */
static void advance(Converter *c, Sensors *sensors, double share) {
    double latency = c->settings.latency_samples;
    watch_currents(c);
    hold_stage(c);
    if (latency > 0) apply_commands(c);
    control(c);
    integrate(c, sensors, 0, lesser(latency, share));
    if (latency >= share) return;
    apply_commands(c);
    integrate(c, sensors, latency, share);
}

static const char *converter_sample(Converter *c, Sensors *sensors, Outputs *out) {
    advance(c, sensors, 1);
    c->sample++;
    read_sample(c, sensors, out);
    if (c->driver_overflowed) return "a gate changed more than 16 times within driver_delay_s: shorten it";
    return isfinite(out->i_out[0]) ? NULL : "the solution is no longer finite";
}

/* Reads the outputs part of the way into the coming sample. It works on a copy, so where a caller
 * looks has no effect on the trajectory. */
static void converter_peek(const Converter *c, const Sensors *sensors, Converter *scratch, double share,
                           Outputs *out) {
    *scratch = *c;
    advance(scratch, NULL, share);
    read_between_samples(scratch, sensors, sample_start_s(c) + share / c->settings.sample_hz, out);
}

#endif
