/* The phase-locked loop.
 *
 * An observer follows each phase's fundamental and fifth harmonic, as a second-order generalised
 * integrator does. The loop locks onto the positive sequence of the fundamentals, so a dip in one
 * phase does not swing it:
 *
 *   angle = ∫ 2π·output_hz + ω_b·(1 + ω_b/(4·s))·error dt,    ω_b = 2π·pll_hz
 *
 * It starts locked, as a converter is synchronised before it is connected. */
#ifndef MMC_PLL_H
#define MMC_PLL_H

#include "phasor.h"
#include "sources.h"

#define FUNDAMENTAL_GAIN 1.4 /* the observer's, for each radian that the grid turns */
#define FIFTH_GAIN 0.3
#define USUAL_PLL_SHARE 0.2  /* of `output_hz` */
#define MOST_SLIP_SHARE 0.25 /* of `output_hz` */

static double locked_hz(const Converter *c) { return c->settings.output_hz + c->controller.pll.slip_hz; }

static void start_pll(Converter *c) {
    const Settings *s = &c->settings;
    Pll *pll = &c->controller.pll;
    for (int p = 0; p < PHASES; p++) {
        double angle_rad = grid_rad(c, p, -1 / s->sample_hz), peak_v = s->grid_share[p] * s->grid_peak_v;
        pll->fundamental[p] = polar(peak_v, angle_rad);
        pll->fifth[p] = polar(peak_v * s->grid_fifth_harmonic, 5 * angle_rad);
    }
    pll->lead_rad = TWO_PI * s->grid_phase_deg / 360;
    pll->slip_hz = c->grid_hz - s->output_hz;
}

/* Takes the sample's grid voltages. `turn` is the grid's in one sample. */
static void follow_grid(Converter *c, Phasor turn) {
    const Settings *s = &c->settings;
    Pll *pll = &c->controller.pll;
    double step_rad = lesser(TWO_PI * s->output_hz / s->sample_hz, 0.5);
    Phasor twice = times(turn, turn), five_times = times(times(twice, twice), turn), positive = {0, 0};
    for (int p = 0; p < PHASES; p++) {
        Phasor *first = &pll->fundamental[p], *fifth = &pll->fifth[p];
        *first = times(*first, turn), *fifth = times(*fifth, five_times);
        double error_v = c->measured_grid_v[p] - first->imaginary - fifth->imaginary;
        first->imaginary += FUNDAMENTAL_GAIN * step_rad * error_v;
        fifth->imaginary += FIFTH_GAIN * step_rad * error_v;
        pll->residual_v[p] = c->measured_grid_v[p] - first->imaginary - fifth->imaginary;
        Phasor as_phase_a = times(*first, conjugate(phase_lag(p)));
        positive.real += as_phase_a.real / PHASES, positive.imaginary += as_phase_a.imaginary / PHASES;
    }
    pll->angle = polar(1, output_rad(s, 0, sample_start_s(c)) + pll->lead_rad);
    positive = times(positive, conjugate(pll->angle));
    pll->positive_v = sqrt(positive.real * positive.real + positive.imaginary * positive.imaginary);

    /* The less voltage there is, the less it counts: with none, the loop keeps its frequency. */
    double error_rad = atan2(positive.imaginary, positive.real) * lesser(pll->positive_v / s->grid_peak_v, 1);
    double bandwidth_hz = s->pll_hz > 0 ? s->pll_hz : USUAL_PLL_SHARE * s->output_hz;
    double per_sample = TWO_PI * bandwidth_hz / s->sample_hz, most_hz = MOST_SLIP_SHARE * s->output_hz;
    pll->slip_hz = within(pll->slip_hz + per_sample * bandwidth_hz / 4 * error_rad, -most_hz, most_hz);
    pll->lead_rad += per_sample * error_rad + TWO_PI * pll->slip_hz / s->sample_hz;
}

#endif
