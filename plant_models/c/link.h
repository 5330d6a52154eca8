/* A DC link with impedance, and a fault across the converter's terminals.
 *
 * The legs in parallel carry I = Σ (i_u + i_l)/2 against their mean voltage U, through
 * L = 2·L_arm/PHASES and R = 2·R_arm/PHASES. The source E gives the current J:
 *
 *   L·dI/dt = v_dc − U − R·I        L_link·dJ/dt = E − v_dc − R_link·J        v_dc = R_fault·(J − I)
 *
 * These part into two modes y = a·L·I + b·L_link·J, each a branch of its own:
 *
 *   dy/dt = −rate·y − a·U + b·E        I = Σ a·y        J = Σ b·y
 *
 * Without a fault there is one, with I = J. So a fault that clears keeps the inductors' flux. */
#ifndef MMC_LINK_H
#define MMC_LINK_H

#include "branch.h"

#define LEAST_LINK_SHARE 1e-9 /* of L: so little stands for no inductance in the link */

typedef struct {
    double legs_h, legs_ohm, link_h;
    int modes;
    double a[2], b[2], rate_per_s[2]; /* the slow mode first */
} Link;

static bool link_is_ideal(const Settings *s) { return s->link_resistance_ohm == 0 && s->link_inductance_h == 0; }

static Link make_link(const Settings *s, double resistor_ohm) {
    double legs_h = 2 * s->arm_inductance_h / PHASES, legs_ohm = 2 * (s->arm_resistance_ohm + resistor_ohm) / PHASES;
    double link_h = greater(s->link_inductance_h, LEAST_LINK_SHARE * legs_h), link_ohm = s->link_resistance_ohm;
    double fault_ohm = s->dc_fault_ohm, weight = 1 / sqrt(legs_h + link_h);
    if (fault_ohm == 0)
        return (Link){legs_h, legs_ohm, link_h, 1, {weight}, {weight}, {(legs_ohm + link_ohm) / (legs_h + link_h)}};

    /* The eigenvalues of the symmetric [[p, −r], [−r, q]]. The slow one comes from their product,
     * since a difference would cancel. */
    double p = (legs_ohm + fault_ohm) / legs_h, q = (link_ohm + fault_ohm) / link_h;
    double r = fault_ohm / sqrt(legs_h * link_h), fast = (p + q) / 2 + hypot((q - p) / 2, r);
    double product = (legs_ohm * link_ohm + fault_ohm * (legs_ohm + link_ohm)) / (legs_h * link_h);
    double angle_rad = atan2(2 * r, q - p) / 2, cosine = cos(angle_rad), sine = sin(angle_rad);
    return (Link){legs_h, legs_ohm, link_h, 2, {cosine / sqrt(legs_h), -sine / sqrt(legs_h)},
                  {sine / sqrt(link_h), cosine / sqrt(link_h)}, {product / fast, fast}};
}

/* I at this instant. */
static double legs_current_a(const Converter *c) {
    double sum_a = 0;
    for (int a = 0; a < ARMS; a++) sum_a += c->arms[a].current_a;
    return sum_a / 2;
}

/* I over a step, from U and E, each as its mean and its moment. `source_a` becomes J at the end. */
static Current step_link(const Converter *c, const Link *link, const Branch modes[2], const double legs_v[2],
                         const double source_v[2], double *source_a) {
    double legs_wb = link->legs_h * legs_current_a(c), link_wb = link->link_h * c->source_a;
    Current legs = {0, 0};
    *source_a = 0;
    for (int m = 0; m < link->modes; m++) {
        double a = link->a[m], b = link->b[m];
        Current y = respond(&modes[m], a * legs_wb + b * link_wb, b * source_v[0] - a * legs_v[0],
                            b * source_v[1] - a * legs_v[1]);
        legs.mean_a += a * y.mean_a, legs.end_a += a * y.end_a;
        *source_a += b * y.end_a;
    }
    return legs;
}

/* Whether the fault's current is slow enough for the steps to follow it. Otherwise, and without
 * a fault, the inductors divide the voltage between them at once. */
static bool fault_sets_voltage(const Converter *c) {
    const Settings *s = &c->settings;
    double per_henry = PHASES / (2 * s->arm_inductance_h) + 1 / greater(s->link_inductance_h, 1e-30);
    return s->dc_fault_ohm > 0 && s->dc_fault_ohm * per_henry < 2 * s->sample_hz * c->steps;
}

/* v_dc at this instant. */
static double terminal_dc_v(const Converter *c, double source_v, double legs_v) {
    const Settings *s = &c->settings;
    if (link_is_ideal(s)) return source_v;
    double legs_a = legs_current_a(c), legs_h = 2 * s->arm_inductance_h / PHASES;
    if (fault_sets_voltage(c)) return s->dc_fault_ohm * (c->source_a - legs_a);
    legs_v += 2 * (s->arm_resistance_ohm + c->stage.resistor_ohm) / PHASES * legs_a;
    source_v -= s->link_resistance_ohm * c->source_a;
    return (legs_h * source_v + s->link_inductance_h * legs_v) / (legs_h + s->link_inductance_h);
}

#endif
