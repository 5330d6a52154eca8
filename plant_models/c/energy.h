/* The control of each arm's energy, through its leg's circulating current.
 *
 * With the output voltage e, an arm's modules at V, and the circulating current i_c:
 *
 *   N·C·V·d(V_u + V_l)/dt = v_dc·i_c − e·i_out        N·C·V·d(V_u − V_l)/dt = −2·e·i_c, on average
 *
 * So a direct current charges both arms, and one in phase with e moves energy from the upper to the
 * lower. Each arm's shortfall passes through ω_b·(1 + ω_b/(4·s)), with ω_b = 2π·energy_hz. */
#ifndef MMC_ENERGY_H
#define MMC_ENERGY_H

#include "balancing.h"
#include "phasor.h"

#define ARM_MEANS_SEED 17179869184.0 /* added to the seed, for noise apart from the other sensors' */
#define RIPPLE_GAIN 0.6              /* the observers', for each radian that the output turns */
#define MOST_INTEGRAL_SHARE 0.1      /* of the rated module voltage */
#define LEAST_DIVISOR_SHARE 0.2      /* of its rated value, for a voltage by which we divide */

static void follow_ripple(Rippling *signal, double value, Phasor turn, double step_rad) {
    signal->first = times(signal->first, turn), signal->second = times(signal->second, times(turn, turn));
    double change = RIPPLE_GAIN * step_rad * (value - signal->mean - signal->first.real - signal->second.real);
    signal->mean += change, signal->first.real += change, signal->second.real += change;
}

/* By a sensor on every module. One that the controller has bypassed does not count. */
static double mean_module_v(const Converter *c, int a) {
    const Settings *s = &c->settings;
    double sum_v = 0, count = 0, noise[2];
    for (int j = 0; j < MODULES; j++)
        if (c->arms[a].halves[j].fault != BYPASSED) sum_v += c->arms[a].modules[j].voltage_v, count++;
    draw_noise(s->seed + ARM_MEANS_SEED, (uint64_t)c->sample * ARMS + (uint64_t)a,
               s->module_noise * s->module_v * sqrt(count), 0, noise);
    return (sum_v + noise[0]) / greater(count, 1);
}

/* Takes the sample. It goes on while the converter is blocked, so that a restart finds it settled. */
static void follow_energy(Converter *c, Phasor turn, const double output_v[PHASES]) {
    const Settings *s = &c->settings;
    EnergyControl *energy = &c->controller.energy;
    double step_rad = lesser(TWO_PI * s->output_hz / s->sample_hz, 0.5);
    energy->link_v += (c->sample ? step_rad : 1) * (c->measured_dc_v - energy->link_v);
    for (int a = 0; a < ARMS; a++) {
        double module_v = mean_module_v(c, a);
        if (c->sample == 0) energy->module_v[a].mean = module_v;
        follow_ripple(&energy->module_v[a], module_v, turn, step_rad);
        energy->arm_v[a] = MODULES * greater(module_v, LEAST_DIVISOR_SHARE * s->module_v);
    }
    for (int p = 0; p < PHASES; p++) {
        double output_a = c->arms[2 * p].measured_a - c->arms[2 * p + 1].measured_a;
        follow_ripple(&energy->power_w[p], output_v[p] * output_a, turn, step_rad);
        follow_ripple(&energy->output_v_squared[p], output_v[p] * output_v[p], turn, step_rad);
    }
}

/* The power that arm a wants, beyond its share of the output's. */
static double wanted_power_w(Converter *c, int a) {
    const Settings *s = &c->settings;
    double *integral_v = &c->controller.energy.integral_v[a], most_v = MOST_INTEGRAL_SHARE * s->module_v;
    double shortfall_v = s->module_v - c->controller.energy.module_v[a].mean, rad_s = TWO_PI * s->energy_hz;
    *integral_v = within(*integral_v + rad_s / 4 * shortfall_v / s->sample_hz, -most_v, most_v);
    return MODULES * s->rated_capacitance_f * s->module_v * rad_s * (shortfall_v + *integral_v);
}

static double wanted_circulating_a(Converter *c, int p, double output_v) {
    const Settings *s = &c->settings;
    const EnergyControl *energy = &c->controller.energy;
    double upper_w = wanted_power_w(c, 2 * p), lower_w = wanted_power_w(c, 2 * p + 1);
    double least_v = LEAST_DIVISOR_SHARE * rated_link_v(s);
    double direct_a = (energy->power_w[p].mean + upper_w + lower_w) / greater(energy->link_v, least_v);
    double peak_squared = greater(2 * energy->output_v_squared[p].mean, least_v * least_v / 4);
    double wanted_a = direct_a + (lower_w - upper_w) * output_v / peak_squared;
    return s->current_limit_a > 0 ? within(wanted_a, -s->current_limit_a, s->current_limit_a) : wanted_a;
}

#endif
