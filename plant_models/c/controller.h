/* The built-in controller. Once a sample it turns the measured arm currents into commands.
 * It knows the grid's angle and peak voltage. Both of its current loops are proportional-resonant:
 *
 *   u = 2π·bandwidth·L · (1 + 2·α·s/(s² + ω²)) · error */
#ifndef MMC_CONTROLLER_H
#define MMC_CONTROLLER_H

#include "balancing.h"
#include "sources.h"
#include "start.h"

#define RESONANT_ALPHA_RAD_S 50.0
#define DIRECT_CORNER_SHARE 0.2 /* of the output frequency: below it, circulating current is wanted */

/* (m/2)·(sin ωt + k·sin 3ωt): the lower arm's reference adds this, and the upper arm's takes it. */
static double swing_at(const Settings *s, double index, int phase, double time_s) {
    if (index == 0) return 0;
    double sine = sin(output_rad(s, phase, time_s));
    return index * sine * (1 + s->third_harmonic * (3 - 4 * sine * sine)) / 2;
}

/* Straight lines between the points, and level beyond them. */
static double scheduled(const Schedule *schedule, double time_s) {
    int count = choice(schedule->points), next = 0;
    if (count == 0) return 0;
    while (next < count && schedule->time_s[next] <= time_s) next++;
    if (next == 0 || next == count) return schedule->value[next ? count - 1 : 0];
    const double *times_s = &schedule->time_s[next - 1], *values = &schedule->value[next - 1];
    return values[0] + (values[1] - values[0]) * (time_s - times_s[0]) / (times_s[1] - times_s[0]);
}

static double resonant_v(const Settings *s, Phasor *phasor, double error_a, double resonant_hz,
                         double bandwidth_hz, double henry) {
    double turn_rad = TWO_PI * resonant_hz / s->sample_hz, cosine = cos(turn_rad), sine = sin(turn_rad);
    *phasor = (Phasor){phasor->real * cosine - phasor->imaginary * sine,
                       phasor->real * sine + phasor->imaginary * cosine};
    phasor->real += 2 * RESONANT_ALPHA_RAD_S / s->sample_hz * error_a;
    return TWO_PI * bandwidth_hz * henry * (error_a + phasor->real);
}

/* What the output needs on top of the grid's voltage, for its current to follow. */
static double grid_control_v(Converter *c, int p) {
    const Settings *s = &c->settings;
    double time_s = sample_start_s(c), angle_rad = output_rad(s, p, time_s);
    double wanted_a = (s->active_a + scheduled(&s->active_schedule, time_s)) * sin(angle_rad) +
                      (s->reactive_a + scheduled(&s->reactive_schedule, time_s)) * cos(angle_rad);
    double error_a = wanted_a - (c->arms[2 * p].measured_a - c->arms[2 * p + 1].measured_a);
    return resonant_v(s, &c->controller.output[p], error_a, s->output_hz, s->grid_bandwidth_hz,
                      s->arm_inductance_h / 2 + s->load_inductance_h);
}

/* What both arms add, against the circulating current's second harmonic. */
static double suppression_v(Converter *c, int p) {
    const Settings *s = &c->settings;
    double *direct_a = &c->controller.direct_a[p];
    double error_a = (c->arms[2 * p].measured_a + c->arms[2 * p + 1].measured_a) / 2 - *direct_a;
    *direct_a += error_a * DIRECT_CORNER_SHARE * TWO_PI * s->output_hz / s->sample_hz;
    return resonant_v(s, &c->controller.circulating[p], error_a, 2 * s->output_hz, s->circulating_hz,
                      s->arm_inductance_h);
}

static bool is_digital(const Settings *s) {
    return is_on(s->digital) || choice(s->kind) == HELD || s->grid_peak_v > 0;
}

/* An arm's voltage as a share of the link's. */
static double link_share(const Settings *s, double volts) {
    return s->dc_link_v > 0 ? volts / s->dc_link_v : 0;
}

/* The grid's voltage at that time, as a swing. */
static double grid_swing(const Settings *s, int p, double time_s) {
    return link_share(s, s->grid_peak_v * sin(output_rad(s, p, time_s)));
}

static void set_references(Commands *commands, int p, double middle, double swing) {
    commands->reference[2 * p] = middle - swing;
    commands->reference[2 * p + 1] = middle + swing;
}

/* Replaces what comes from outside. Returns whether the current loops are then out of use. */
static bool take_external(const Settings *s, Commands *commands) {
    commands->sets_gates = is_on(s->use_external_gates);
    bool external = commands->sets_gates || is_on(s->use_external_references);
    commands->follows_sine = !external && !is_digital(s);
    for (int a = 0; a < ARMS && external; a++) {
        int inserted = 0;
        for (int j = 0; j < MODULES; j++) inserted += commands->gate[a][j] = is_on(s->external_gate[a][j]);
        commands->reference[a] =
            commands->sets_gates ? inserted / (double)MODULES : s->external_reference[a];
    }
    return external;
}

/* The commands that hold until the controller's first ones apply. */
static void first_commands(const Settings *s, Commands *commands) {
    for (int p = 0; p < PHASES; p++) set_references(commands, p, 0.5, grid_swing(s, p, 0));
    for (int a = 0; a < ARMS; a++)
        for (int j = 0; j < MODULES; j++) commands->rank[a][j] = j;
    commands->offsets_are_order = choice(s->kind) != PHASE_SHIFTED && is_on(s->use_external_order);
    take_external(s, commands);
}

static void control(Converter *c, const Stage *stage) {
    const Settings *s = &c->settings;
    Controller *controller = &c->controller;
    bool external = take_external(s, &controller->next), runs = !external && !stage->blocked;
    /* A held value stands for the middle of the sample period in which it applies. */
    double ahead_s = sample_start_s(c) + (s->latency_samples + 0.5) / s->sample_hz;
    for (int p = 0; p < PHASES; p++) {
        if (!runs) { /* loops that cannot act must not wind up */
            controller->output[p] = controller->circulating[p] = (Phasor){0, 0};
            controller->direct_a[p] = (c->arms[2 * p].measured_a + c->arms[2 * p + 1].measured_a) / 2;
        }
        if (external) continue;
        double middle = stage->middle, swing = 0;
        if (s->grid_peak_v > 0)
            swing = grid_swing(s, p, ahead_s) + (runs ? link_share(s, grid_control_v(c, p)) : 0);
        else if (is_digital(s))
            swing = swing_at(s, stage->index_share * s->index, p, ahead_s);
        if (runs && s->circulating_hz > 0) middle += link_share(s, suppression_v(c, p));
        set_references(&controller->next, p, middle, swing);
    }
    if (!controller->next.sets_gates) balance(c, &controller->next);
}

#endif
