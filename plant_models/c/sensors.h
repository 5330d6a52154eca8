/* What can be read off the converter. */
#ifndef MMC_SENSORS_H
#define MMC_SENSORS_H

#include "arm.h"
#include "controller.h"
#include "logger.h"
#include "sensor_chain.h"

#define FURTHER_GROUPS_SEED 8589934592.0 /* added to the seed, for noise apart from the other sensors' */

typedef struct {
    Chain voltage, current;
    ToCome voltage_to_come[ARMS][GROUPS], current_to_come[ARMS];
    double group_v[ARMS][GROUPS]; /* at the end of the last step */
} Sensors;

/* Tells group g's voltage sensor of a step that is `age_s` old at the coming sample. Call it after
 * the step. What the edges do not explain is a ramp. */
static void sense_voltage(Sensors *sensors, const Converter *c, int a, int g, const Pattern patterns[MODULES],
                          double step_s, double age_s) {
    const Arm *arm = &c->arms[a];
    const double *esr_ohm = c->settings.esr_ohm[a];
    double *to_come = sensors->voltage_to_come[a][g];
    double end_v = group_voltage(&c->settings, esr_ohm, arm, g), ramp_v = end_v - sensors->group_v[a][g];
    for (int j = group_start(g); j < group_start(g + 1); j++) {
        if (patterns[j].toggles == 0) continue;
        double jump_v = terminal_v(arm, esr_ohm, j) * (patterns[j].starts_inserted ? -1 : 1);
        for (int toggle = 0; toggle < patterns[j].toggles; toggle++, jump_v = -jump_v) {
            add_change(&sensors->voltage, to_come, c, jump_v, 0, age_s + (1 - patterns[j].at[toggle]) * step_s);
            ramp_v -= jump_v;
        }
    }
    add_change(&sensors->voltage, to_come, c, ramp_v, step_s, age_s);
    sensors->group_v[a][g] = end_v;
}

/* The same for the current, as two ramps that have its true mean. Call it before the step. */
static void sense_current(Sensors *sensors, const Converter *c, int a, Current current, double step_s,
                          double age_s) {
    double start_a = c->arms[a].current_a, middle_a = 2 * current.mean_a - (start_a + current.end_a) / 2;
    add_change(&sensors->current, sensors->current_to_come[a], c, middle_a - start_a, step_s / 2, age_s + step_s / 2);
    add_change(&sensors->current, sensors->current_to_come[a], c, current.end_a - middle_a, step_s / 2, age_s);
}

/* The outputs that pass through no sensor, and each group's true voltage. */
static void read_true_values(const Converter *c, double time_s, Outputs *out, double group_v[ARMS][GROUPS]) {
    const Settings *s = &c->settings;
    Sources sources = sources_at(s, time_s);
    double arm_v[ARMS] = {0};
    for (int a = 0; a < ARMS; a++) {
        for (int g = 0; g < GROUPS; g++) arm_v[a] += group_v[a][g] = group_voltage(s, s->esr_ohm[a], &c->arms[a], g);
        out->reference[a] = arm_reference(c, a);
        for (int j = 0; j < MODULES; j++) out->v_cap[a][j] = c->arms[a].modules[j].voltage_v;
    }
    for (int p = 0; p < PHASES; p++) {
        double load_a = c->arms[2 * p].current_a - c->arms[2 * p + 1].current_a;
        double drive_v = load_drive_v(s, arm_v, p) - 2 * sources.grid_v[p];
        double a_per_s = (drive_v - (load_loop_ohm(s) + c->stage.resistor_ohm) * load_a) / load_loop_h(s);
        out->i_out[p] = load_a;
        out->v_grid[p] = sources.grid_v[p];
        out->v_out[p] = s->load_resistance_ohm * load_a + s->load_inductance_h * a_per_s + sources.grid_v[p];
    }
}

/* Turns arm a's signals into its readings, in place. Noise is held from one sample to the next. */
static void measure(const Converter *c, int a, double volts[GROUPS], double *amps) {
    const Settings *s = &c->settings;
    uint64_t draw = (uint64_t)c->sample * ARMS + (uint64_t)a;
    double noise[2];
    draw_noise(s->seed, draw, s->voltage_noise_v, s->current_noise_a, noise);
    *amps = digitise(&s->current_sensor, s->current_sensor.gain * *amps + s->current_offset_a + noise[1]);
    for (int g = 0; g < GROUPS; g++) {
        if (g % 2) /* the first pair went to group 0 and the current */
            draw_noise(s->seed + FURTHER_GROUPS_SEED, draw * GROUPS + (uint64_t)g, s->voltage_noise_v,
                       s->voltage_noise_v, noise);
        volts[g] = digitise(&s->voltage_sensor, s->voltage_sensor.gain * volts[g] + s->voltage_offset_v + noise[g % 2]);
    }
}

static void show_voltages(int a, const double read_v[GROUPS], Outputs *out) {
    out->v_arm[a] = 0;
    for (int g = 0; g < GROUPS; g++) out->v_arm[a] += out->v_group[a][g] = read_v[g];
}

/* The outputs between two samples. Means over a sample, and readings that lag, stay as they were. */
static void read_between_samples(const Converter *c, const Sensors *sensors, double time_s, Outputs *out) {
    double volts[ARMS][GROUPS];
    read_true_values(c, time_s, out, volts);
    for (int a = 0; a < ARMS; a++) {
        double amps = c->arms[a].current_a;
        measure(c, a, volts[a], &amps);
        if (sensors->voltage.memory_s == 0) show_voltages(a, volts[a], out);
        if (sensors->current.memory_s == 0) out->i_arm[a] = amps;
        for (int j = 0; j < MODULES && c->settings.gate_delay_s == 0; j++)
            out->gate[a][j] = c->arms[a].modules[j].gate;
    }
}

/* Ends a sample: reads every output, and starts the next sample's sums. */
static void read_sample(Converter *c, Sensors *sensors, Outputs *out) {
    read_true_values(c, sample_start_s(c), out, sensors->group_v);
    for (int a = 0; a < ARMS; a++) {
        Arm *arm = &c->arms[a];
        double volts[GROUPS];
        for (int g = 0; g < GROUPS; g++)
            volts[g] = sensors->group_v[a][g] + take_lag(&sensors->voltage, sensors->voltage_to_come[a][g], c->sample);
        out->i_arm[a] = arm->current_a + take_lag(&sensors->current, sensors->current_to_come[a], c->sample);
        measure(c, a, volts, &out->i_arm[a]);
        show_voltages(a, volts, out);
        arm->measured_a = out->i_arm[a];
        for (int j = 0; j < MODULES; j++) {
            Module *module = &arm->modules[j];
            out->gate[a][j] = logged_gate(&c->settings, module);
            out->duty[a][j] = module->gate_steps / c->steps;
            out->i_clamp[a][j] = module->clamp_coulomb * c->settings.sample_hz;
            module->gate_steps = module->clamp_coulomb = 0;
        }
    }
}

#endif
