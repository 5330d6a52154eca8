/* What can be read off the converter. */
#ifndef MMC_SENSORS_H
#define MMC_SENSORS_H

#include "arm.h"

/* The SplitMix64 mixing function. */
static uint64_t scramble(uint64_t bits) {
    bits = (bits ^ (bits >> 30)) * 0xbf58476d1ce4e5b9u;
    bits = (bits ^ (bits >> 27)) * 0x94d049bb133111ebu;
    return bits ^ (bits >> 31);
}

/* Uniform in (0, 1). It depends on its arguments alone, so noise needs no state. */
static double uniform(double seed, uint64_t draw) {
    uint64_t bits = scramble(scramble((uint64_t)seed + 1) + (draw + 1) * 0x9e3779b97f4a7c15u);
    return ((double)(bits >> 12) + 0.5) / 4503599627370496.0;
}

/* Every output but the means over a sample. Noise is held from one sample to the next. */
static void read_instant(const Converter *c, Outputs *out) {
    const Settings *s = &c->settings;
    double arm_v[ARMS];
    for (int a = 0; a < ARMS; a++) {
        const Arm *arm = &c->arms[a];
        arm_v[a] = arm_voltage(s, s->esr_ohm[a], arm);
        out->v_arm[a] = arm_v[a] + s->voltage_offset_v;
        out->i_arm[a] = arm->current_a + s->current_offset_a;
        if (s->voltage_noise_v > 0 || s->current_noise_a > 0) { /* Box–Muller */
            uint64_t draw = 2 * ((uint64_t)c->sample * ARMS + (uint64_t)a);
            double radius = sqrt(-2 * log(uniform(s->seed, draw)));
            double angle = TWO_PI * uniform(s->seed, draw + 1);
            out->v_arm[a] += s->voltage_noise_v * radius * cos(angle);
            out->i_arm[a] += s->current_noise_a * radius * sin(angle);
        }
        for (int j = 0; j < MODULES; j++) {
            out->gate[a][j] = arm->modules[j].gate;
            out->v_cap[a][j] = arm->modules[j].voltage_v;
        }
    }
    for (int p = 0; p < PHASES; p++) {
        double load_a = c->arms[2 * p].current_a - c->arms[2 * p + 1].current_a;
        double a_per_s = (load_drive_v(s, arm_v, p) - load_loop_ohm(s) * load_a) / load_loop_h(s);
        out->i_out[p] = load_a;
        out->v_out[p] = s->load_resistance_ohm * load_a + s->load_inductance_h * a_per_s;
    }
}

/* Ends a sample: reads every output, and starts the next sample's sums. */
static void read_sample(Converter *c, Outputs *out) {
    read_instant(c, out);
    for (int a = 0; a < ARMS; a++) {
        c->arms[a].measured_a = out->i_arm[a];
        for (int j = 0; j < MODULES; j++) {
            Module *module = &c->arms[a].modules[j];
            out->duty[a][j] = module->gate_steps / c->steps_per_sample;
            out->i_clamp[a][j] = module->clamp_coulomb * c->settings.sample_hz;
            module->gate_steps = module->clamp_coulomb = 0;
        }
    }
}

#endif
