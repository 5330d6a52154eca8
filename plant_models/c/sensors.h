/* What can be read off the converter. */
#ifndef MMC_SENSORS_H
#define MMC_SENSORS_H

#include "arm.h"
#include "controller.h"
#include "logger.h"
#include "sensor_chain.h"

#define FURTHER_GROUPS_SEED 8589934592.0 /* added to the seed, for noise apart from the other sensors' */

typedef struct {
    Chain voltage[ARMS], current[ARMS];
    ToCome voltage_to_come[ARMS][GROUPS], current_to_come[ARMS];
    double probed_v[ARMS][GROUPS]; /* at the end of the last step */
} Sensors;

static const SensorSettings *voltage_sensor(const Settings *s, int a) {
    return is_on(s->has_own_voltage_sensor[a]) ? &s->own_voltage_sensor[a] : &s->voltage_sensor;
}

static const SensorSettings *current_sensor(const Settings *s, int a) {
    return is_on(s->has_own_current_sensor[a]) ? &s->own_current_sensor[a] : &s->current_sensor;
}

static const char *start_sensors(Sensors *sensors, const Settings *s) {
    const char *problem = NULL;
    for (int a = 0; a < ARMS && !problem; a++) {
        problem = make_chain(&sensors->voltage[a], voltage_sensor(s, a), s->sample_hz);
        if (!problem) problem = make_chain(&sensors->current[a], current_sensor(s, a), s->sample_hz);
    }
    return problem;
}

/* The true voltages at one instant. */
typedef struct {
    double probed_v[ARMS][GROUPS]; /* what each voltage sensor is connected to */
    double out_v[PHASES], dc_v;
} Voltages;

static void probe_voltages(const Converter *c, const Sources *sources, Voltages *now) {
    const Settings *s = &c->settings;
    double arm_v[ARMS] = {0}, a_per_s[PHASES];
    for (int a = 0; a < ARMS; a++)
        for (int g = 0; g < GROUPS; g++) arm_v[a] += now->probed_v[a][g] = group_voltage(s, s->esr_ohm[a], &c->arms[a], g);
    now->dc_v = terminal_dc_v(c, sources->link_v, legs_voltage(arm_v));
    load_slopes(c, arm_v, sources->grid_v, a_per_s);
    for (int p = 0; p < PHASES; p++) {
        double load_a = c->arms[2 * p].current_a - c->arms[2 * p + 1].current_a;
        now->out_v[p] = s->load_resistance_ohm * load_a + s->load_inductance_h * a_per_s[p] + sources->grid_v[p];
        if (choice(s->voltage_across) != ACROSS_ARM) continue;
        double drop_v = (s->arm_resistance_ohm + c->stage.resistor_ohm) * load_a + s->arm_inductance_h * a_per_s[p];
        double above_middle_v = (arm_v[2 * p + 1] - arm_v[2 * p] - drop_v) / 2; /* the output, between the poles */
        now->probed_v[2 * p][0] = now->dc_v / 2 - above_middle_v;
        now->probed_v[2 * p + 1][0] = now->dc_v / 2 + above_middle_v;
    }
}

/* The share of a jump in the modules of arm `cause` that arm a's voltage sensor sees. */
static double share_seen(const Converter *c, int a, int cause) {
    const Settings *s = &c->settings;
    if (choice(s->voltage_across) != ACROSS_ARM) return a == cause;
    Admittances at_once = slope_admittances(c);
    return (a == cause) - s->arm_inductance_h * amps_lost_per_volt(s, &at_once, a, cause);
}

/* Tells the sensor of arm a's group g of the edges in that group of arm `cause`. Returns their sum. */
static double sense_edges(Sensors *sensors, const Converter *c, int a, int g, int cause,
                          const Pattern patterns[HALVES], double step_s, double age_s) {
    const Settings *s = &c->settings;
    double share = share_seen(c, a, cause), sum_v = 0;
    for (int j = group_start(g); j < group_start(g + 1) && share != 0; j++)
        for (int h = j; h < HALVES; h += MODULES) {
            if (patterns[h].toggles == 0) continue;
            double module_v = terminal_v(&c->arms[cause], s->esr_ohm[cause], j, LEVEL(patterns, j, share));
            double jump_v = polarity(h) * share * (module_v + s->diode_excess_v);
            if (patterns[h].starts_inserted) jump_v = -jump_v;
            for (int toggle = 0; toggle < patterns[h].toggles; toggle++, jump_v = -jump_v) {
                add_change(&sensors->voltage[a], sensors->voltage_to_come[a][g], c, jump_v, 0,
                           age_s + (1 - patterns[h].at[toggle]) * step_s);
                sum_v += jump_v;
            }
        }
    return sum_v;
}

/* Tells the voltage sensors of a step that is `age_s` old at the coming sample. Call it after the
 * step. What the edges do not explain is a ramp. */
static void sense_voltages(Sensors *sensors, const Converter *c, const Sources *sources,
                           Pattern patterns[ARMS][HALVES], double step_s, double age_s) {
    bool lags = false;
    for (int a = 0; a < ARMS; a++) lags |= sensors->voltage[a].memory_s > 0;
    if (!lags) return;
    const Settings *s = &c->settings;
    bool across_arm = choice(s->voltage_across) == ACROSS_ARM; /* then every arm's edges show in each sensor */
    Voltages end;
    if (across_arm) probe_voltages(c, sources, &end);
    for (int a = 0; a < ARMS; a++)
        for (int g = 0; g < GROUPS && sensors->voltage[a].memory_s > 0; g++) {
            if (!across_arm) end.probed_v[a][g] = group_voltage(s, s->esr_ohm[a], &c->arms[a], g);
            double ramp_v = end.probed_v[a][g] - sensors->probed_v[a][g];
            for (int cause = across_arm ? 0 : a; cause < (across_arm ? ARMS : a + 1); cause++)
                ramp_v -= sense_edges(sensors, c, a, g, cause, patterns[cause], step_s, age_s);
            add_change(&sensors->voltage[a], sensors->voltage_to_come[a][g], c, ramp_v, step_s, age_s);
            sensors->probed_v[a][g] = end.probed_v[a][g];
        }
}

/* The same for the current, as two ramps that have its true mean. Call it before the step. */
static void sense_current(Sensors *sensors, const Converter *c, int a, Current current, double step_s,
                          double age_s) {
    double start_a = c->arms[a].current_a, middle_a = 2 * current.mean_a - (start_a + current.end_a) / 2;
    add_change(&sensors->current[a], sensors->current_to_come[a], c, middle_a - start_a, step_s / 2, age_s + step_s / 2);
    add_change(&sensors->current[a], sensors->current_to_come[a], c, current.end_a - middle_a, step_s / 2, age_s);
}

/* The outputs that pass through no sensor, and what each voltage sensor is connected to. */
static void read_true_values(const Converter *c, double time_s, Outputs *out, double probed_v[ARMS][GROUPS]) {
    Sources sources = sources_at(c, time_s);
    Voltages now;
    probe_voltages(c, &sources, &now);
    out->v_dc = now.dc_v;
    out->i_dc = link_is_ideal(&c->settings) ? legs_current_a(c) : c->source_a;
    out->is_blocked = c->stage.blocked;
    for (int a = 0; a < ARMS; a++) {
        for (int g = 0; g < GROUPS; g++) probed_v[a][g] = now.probed_v[a][g];
        out->reference[a] = arm_reference(c, a);
        for (int j = 0; j < MODULES; j++) out->v_cap[a][j] = c->arms[a].modules[j].voltage_v;
    }
    for (int p = 0; p < PHASES; p++) {
        out->i_out[p] = c->arms[2 * p].current_a - c->arms[2 * p + 1].current_a;
        out->v_out[p] = now.out_v[p];
        out->v_grid[p] = sources.grid_v[p];
    }
}

static double amplified(const SensorSettings *sensor, double value) {
    if (sensor->full_scale > 0) value += 4 * sensor->bow_share * value * (1 - fabs(value) / sensor->full_scale);
    return sensor->gain * value;
}

/* Turns arm a's signals into its readings, in place. Noise is held from one sample to the next. */
static void measure(const Converter *c, int a, double volts[GROUPS], double *amps) {
    const Settings *s = &c->settings;
    const SensorSettings *voltage = voltage_sensor(s, a), *current = current_sensor(s, a);
    uint64_t draw = (uint64_t)c->sample * ARMS + (uint64_t)a;
    double noise[2];
    draw_noise(s->seed, draw, s->voltage_noise_v, s->current_noise_a, noise);
    *amps = digitise(current, amplified(current, *amps) + s->current_offset_a + noise[1]);
    for (int g = 0; g < GROUPS; g++) {
        if (g % 2) /* the first pair went to group 0 and the current */
            draw_noise(s->seed + FURTHER_GROUPS_SEED, draw * GROUPS + (uint64_t)g, s->voltage_noise_v,
                       s->voltage_noise_v, noise);
        volts[g] = digitise(voltage, amplified(voltage, volts[g]) + s->voltage_offset_v + noise[g % 2]);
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
        if (sensors->voltage[a].memory_s == 0) show_voltages(a, volts[a], out);
        if (sensors->current[a].memory_s == 0) out->i_arm[a] = amps;
        for (int j = 0; j < MODULES && c->settings.gate_delay_s == 0; j++)
            out->level[a][j] = LEVEL(c->arms[a].halves, j, gate);
    }
}

/* Ends a sample: reads every output, and starts the next sample's sums. */
static void read_sample(Converter *c, Sensors *sensors, Outputs *out) {
    read_true_values(c, sample_start_s(c), out, sensors->probed_v);
    c->measured_dc_v = out->v_dc;
    for (int p = 0; p < PHASES; p++) c->measured_grid_v[p] = out->v_grid[p];
    for (int a = 0; a < ARMS; a++) {
        Arm *arm = &c->arms[a];
        double volts[GROUPS];
        for (int g = 0; g < GROUPS; g++)
            volts[g] = sensors->probed_v[a][g] + take_lag(&sensors->voltage[a], sensors->voltage_to_come[a][g], c->sample);
        out->i_arm[a] = arm->current_a + take_lag(&sensors->current[a], sensors->current_to_come[a], c->sample);
        measure(c, a, volts, &out->i_arm[a]);
        show_voltages(a, volts, out);
        arm->measured_a = out->i_arm[a];
        for (int j = 0; j < MODULES; j++) {
            Module *module = &arm->modules[j];
            out->level[a][j] = logged_gate(&c->settings, &arm->halves[j]);
            if (FULL_BRIDGE) out->level[a][j] -= logged_gate(&c->settings, &arm->halves[HALVES - MODULES + j]);
            out->duty[a][j] = LEVEL(arm->halves, j, gate_steps) / c->steps;
            out->i_clamp[a][j] = module->clamp_coulomb * c->settings.sample_hz;
            module->clamp_coulomb = 0;
        }
        for (int h = 0; h < HALVES; h++) arm->halves[h].gate_steps = 0;
    }
}

#endif
