/* The built-in controller. Once a sample it turns what it measures into commands. */
#ifndef MMC_CONTROLLER_H
#define MMC_CONTROLLER_H

#include "energy.h"
#include "grid_current.h"
#include "start.h"

#define DIRECT_CORNER_SHARE 0.2 /* of the output frequency: below it, circulating current is wanted */

/* (m/2)·(sin ωt + k·sin 3ωt): the lower arm's reference adds this, and the upper arm's takes it. */
static double swing_at(const Settings *s, double index, int phase, double time_s) {
    if (index == 0) return 0;
    double sine = sin(output_rad(s, phase, time_s));
    return index * sine * (1 + s->third_harmonic * (3 - 4 * sine * sine)) / 2;
}

static double circulating_a(const Converter *c, int p) {
    return (c->arms[2 * p].measured_a + c->arms[2 * p + 1].measured_a) / 2;
}

/* What both arms add, against a circulating current beyond `wanted_a`, and most of all against
 * its second harmonic. */
static double circulating_v(Converter *c, int p, Phasor turn, double wanted_a) {
    const Settings *s = &c->settings;
    double error_a = circulating_a(c, p) - wanted_a;
    return TWO_PI * s->circulating_hz * s->arm_inductance_h *
           (error_a + resonate(s, &c->controller.circulating[p], times(turn, turn), error_a));
}

static bool is_digital(const Settings *s) {
    return is_on(s->digital) || choice(s->kind) == HELD || controls_current(s) || s->energy_hz > 0;
}

/* A voltage as a share of an arm's, if the modules follow the link. */
static double arm_share(const Settings *s, double volts) {
    return s->dc_link_v > 0 ? s->link_ratio * volts / s->dc_link_v : 0;
}

static void set_references(Commands *commands, int p, double middle, double swing) {
    commands->reference[2 * p] = middle - swing;
    commands->reference[2 * p + 1] = middle + swing;
}

/* References that take the modules to be at their rated voltage. The arms' energies settle by
 * themselves, and the circulating current's mean is left alone. */
static void modulate_directly(Converter *c, int p, Phasor turn, double swing, bool runs) {
    const Settings *s = &c->settings;
    double middle = c->stage.middle, *direct_a = &c->controller.direct_a[p];
    if (runs && s->circulating_hz > 0) {
        middle += arm_share(s, circulating_v(c, p, turn, *direct_a));
        *direct_a += (circulating_a(c, p) - *direct_a) * DIRECT_CORNER_SHARE * TWO_PI * s->output_hz / s->sample_hz;
    }
    set_references(&c->controller.next, p, middle, swing);
}

/* References from the measured voltages of the link and the modules, under control of the energy. */
static void modulate_by_energy(Converter *c, int p, Phasor turn, double output_v, bool runs) {
    const EnergyControl *energy = &c->controller.energy;
    double middle_v = energy->link_v / 2;
    if (runs) middle_v += circulating_v(c, p, turn, wanted_circulating_a(c, p, output_v));
    c->controller.next.reference[2 * p] = (middle_v - output_v) / energy->arm_v[2 * p];
    c->controller.next.reference[2 * p + 1] = (middle_v + output_v) / energy->arm_v[2 * p + 1];
}

/* Replaces what comes from outside. Returns whether the current loops are then out of use. */
static bool take_external(const Settings *s, Commands *commands) {
    commands->sets_gates = is_on(s->use_external_gates);
    bool external = commands->sets_gates || is_on(s->use_external_references);
    commands->follows_sine = !external && !is_digital(s);
    for (int a = 0; a < ARMS && external; a++) {
        int inserted = 0;
        for (int j = 0; j < MODULES; j++)
            inserted += commands->level[a][j] = is_on(s->external_level[a][j]) - is_on(-s->external_level[a][j]);
        commands->reference[a] =
            commands->sets_gates ? inserted / (double)MODULES : s->external_reference[a];
    }
    return external;
}

/* Sets the commands that hold until the controller's first ones apply. */
static void start_controller(Converter *c) {
    const Settings *s = &c->settings;
    Commands *commands = &c->controller.next;
    Sources sources = sources_at(c, 0);
    start_pll(c);
    for (int p = 0; p < PHASES; p++) {
        double grid_v = is_on(s->use_external_grid) ? sources.grid_v[p]
                                                    : s->grid_share[p] * s->grid_peak_v * sin(grid_rad(c, p, 0));
        set_references(commands, p, s->link_ratio / 2, controls_current(s) ? arm_share(s, grid_v) : 0);
    }
    for (int a = 0; a < ARMS; a++)
        for (int j = 0; j < MODULES; j++) commands->rank[a][j] = j;
    commands->offsets_are_order = choice(s->kind) != PHASE_SHIFTED && is_on(s->use_external_order);
    take_external(s, commands);
}

/* Loops that cannot act must not wind up. */
static void rest_loops(Converter *c) {
    Controller *controller = &c->controller;
    for (int p = 0; p < PHASES; p++) {
        controller->output[p] = controller->circulating[p] = (Phasor){0, 0};
        controller->direct_a[p] = circulating_a(c, p);
    }
    for (int a = 0; a < ARMS; a++) controller->energy.integral_v[a] = 0;
}

static void control(Converter *c) {
    const Settings *s = &c->settings;
    Commands *next = &c->controller.next;
    bool external = take_external(s, next), runs = !external && !c->stage.blocked;
    if (!runs) rest_loops(c);
    /* A held value stands for the middle of the sample period in which it applies. */
    double ahead_s = (s->latency_samples + 0.5) / s->sample_hz, output_v[PHASES] = {0}, swing[PHASES] = {0};
    bool has_loops = controls_current(s) || s->circulating_hz > 0 || s->energy_hz > 0;
    Phasor turn = {1, 0};
    if (has_loops) turn = polar(1, TWO_PI * (controls_current(s) ? locked_hz(c) : s->output_hz) / s->sample_hz);
    if (controls_current(s)) {
        follow_grid(c, turn);
        feed_grid_forward(c, ahead_s, output_v);
        if (runs) control_grid_current(c, turn, output_v);
        for (int p = 0; p < PHASES; p++) swing[p] = arm_share(s, output_v[p]);
    } else if (is_digital(s)) {
        for (int p = 0; p < PHASES; p++) {
            double of_link = swing_at(s, c->stage.index_share * s->index, p, sample_start_s(c) + ahead_s);
            swing[p] = s->link_ratio * of_link, output_v[p] = s->dc_link_v * of_link;
        }
    }
    if (s->energy_hz > 0) follow_energy(c, turn, output_v);
    bool by_energy = s->energy_hz > 0 && c->stage.index_share > 0; /* not while a start charges the modules */
    for (int p = 0; p < PHASES && !external; p++) {
        if (by_energy) modulate_by_energy(c, p, turn, output_v[p], runs);
        else modulate_directly(c, p, turn, swing[p], runs);
    }
    if (!next->sets_gates) balance(c, next);
}

#endif
