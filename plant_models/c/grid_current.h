/* The control of the grid's current: its reference, its limit, and the voltage that drives it. */
#ifndef MMC_GRID_CURRENT_H
#define MMC_GRID_CURRENT_H

#include "pll.h"
#include "resonant.h"
#include "trip.h"

/* Straight lines between the points, and level beyond them. */
static double scheduled(const Schedule *schedule, double time_s) {
    int count = choice(schedule->points), next = 0;
    if (count == 0) return 0;
    while (next < count && schedule->time_s[next] <= time_s) next++;
    if (next == 0 || next == count) return schedule->value[next ? count - 1 : 0];
    const double *times_s = &schedule->time_s[next - 1], *values = &schedule->value[next - 1];
    return values[0] + (values[1] - values[0]) * (time_s - times_s[0]) / (times_s[1] - times_s[0]);
}

/* The positive sequence that is wanted, as active + j·reactive. The negative one is zero.
 * At the limit, the reactive part goes first. A low voltage is supported by a lagging current. */
static Phasor wanted_current(const Converter *c) {
    const Settings *s = &c->settings;
    double time_s = sample_start_s(c), limit_a = s->current_limit_a;
    double active_a = s->active_a + scheduled(&s->active_schedule, time_s);
    double reactive_a = s->reactive_a + scheduled(&s->reactive_schedule, time_s);
    if (limit_a > 0) {
        reactive_a -= s->support_gain * (1 - c->controller.pll.positive_v / s->grid_peak_v) * limit_a;
        reactive_a = within(reactive_a, -limit_a, limit_a);
        double left_a = sqrt(limit_a * limit_a - reactive_a * reactive_a);
        active_a = within(active_a, -left_a, left_a);
    }
    return (Phasor){recovered_share(c) * active_a, recovered_share(c) * reactive_a};
}

/* Whether the last commands asked more of some arm than it has. */
static bool saturates(const Commands *commands) {
    for (int a = 0; a < ARMS; a++)
        if (commands->reference[a] > 1 || commands->reference[a] < -FULL_BRIDGE) return true;
    return false;
}

/* The grid's voltage `ahead_s` from now. A floating star point takes up its zero sequence. */
static void feed_grid_forward(const Converter *c, double ahead_s, double output_v[PHASES]) {
    const Pll *pll = &c->controller.pll;
    Phasor ahead = polar(1, TWO_PI * locked_hz(c) * ahead_s);
    for (int p = 0; p < PHASES; p++) output_v[p] = times(pll->fundamental[p], ahead).imaginary + pll->residual_v[p];
    double zero_sequence_v = star_floats(&c->settings) ? phase_mean(output_v) : 0;
    for (int p = 0; p < PHASES; p++) output_v[p] -= zero_sequence_v;
}

/* Adds what each output needs on top of the grid's voltage, for its current to follow. */
static void control_grid_current(Converter *c, Phasor turn, double output_v[PHASES]) {
    const Settings *s = &c->settings;
    Controller *controller = &c->controller;
    Phasor wanted = times(wanted_current(c), controller->pll.angle);
    double error_a[PHASES], ohm = TWO_PI * s->grid_bandwidth_hz * (s->arm_inductance_h / 2 + s->load_inductance_h);
    for (int p = 0; p < PHASES; p++)
        error_a[p] = times(wanted, phase_lag(p)).imaginary - (c->arms[2 * p].measured_a - c->arms[2 * p + 1].measured_a);
    /* The resonators must not sum an error that they cannot mend. No zero sequence flows into a
     * floating star point, so its error is the sensors' noise. */
    double noise_a = star_floats(s) ? phase_mean(error_a) : 0;
    bool holds = s->current_limit_a > 0 && saturates(&controller->next);
    for (int p = 0; p < PHASES; p++)
        output_v[p] += ohm * (error_a[p] + resonate(s, &controller->output[p], turn, holds ? 0 : error_a[p] - noise_a));
}

#endif
