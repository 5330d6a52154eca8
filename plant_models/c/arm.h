/* One arm's modules through one step:
 *
 *   c_j = S_j·i + b_j − (1 − S_j)·b_{j−1}         C_j·dV_j/dt = c_j − V_j/leakage_j
 *   W_j = V_j + esr_j·c_j                         v_arm = Σ (S_j·W_j + d_j)
 *   d_j = R_switch·(i + b_{j−1}) + V_junction·sign(i + b_{j−1}) + V_diode_excess·(S_j − 1/2)
 *
 * The last term holds for either sign: a diode conducts when a module is inserted under a positive
 * current, and when it is bypassed under a negative one.
 *
 * A full bridge has S_j = S_left − S_right, no clamp, and the drops of both of its sides. */
#ifndef MMC_ARM_H
#define MMC_ARM_H

#include "clamp.h"
#include "currents.h"

#define MIDDLE_LEVEL (FULL_BRIDGE ? 0 : 0.5)

/* The voltage that the modules put into the arm during a step. Their junctions' drops take
 * the sign of `arm_a`. */
static ArmVoltage step_voltage(const Settings *s, const double *esr_ohm, const Arm *arm,
                               const Pattern patterns[HALVES], double arm_a, double step_s) {
    ArmVoltage sum = {0, 0, HALVES * s->switch_resistance_ohm};
    double above_a = 0;
    for (int j = 0; j < MODULES; j++) {
        const Module *module = &arm->modules[j];
        double share = LEVEL(patterns, j, share), half_step_ohm = step_s / 2 * module->per_farad;
        above_a *= 1 - share;
        sum.mean_v += share * (module->voltage_v + (esr_ohm[j] + half_step_ohm) * module->clamp_a) +
                      s->switch_resistance_ohm * above_a +
                      SIDES * s->junction_drop_v * sign(arm_a + above_a);
        sum.moment_v += LEVEL(patterns, j, moment) * module->voltage_v;
        double inserted = FULL_BRIDGE ? fabs(share) : share;
        sum.ohm += inserted * (esr_ohm[j] + inserted * half_step_ohm);
        above_a = FULL_BRIDGE ? 0 : module->clamp_a;
    }
    for (int j = 0; j < MODULES && s->diode_excess_v != 0; j++) {
        sum.mean_v += s->diode_excess_v * (LEVEL(patterns, j, share) - MIDDLE_LEVEL);
        sum.moment_v += s->diode_excess_v * LEVEL(patterns, j, moment);
    }
    return sum;
}

static void step_healthy_currents(const Converter *c, const Branches *branches, const Drive *drive,
                                  double step_s, Pattern patterns[ARMS][HALVES], Currents *currents) {
    const Settings *s = &c->settings;
    ArmVoltage voltages[ARMS];
    for (int a = 0; a < ARMS; a++)
        voltages[a] = step_voltage(s, s->esr_ohm[a], &c->arms[a], patterns[a], c->arms[a].current_a, step_s);
    step_currents(c, branches, drive, voltages, currents);
}

static void charge_arm(const Settings *s, const double *esr_ohm, Arm *arm,
                       const Pattern patterns[HALVES], Current current, double step_s) {
    double rise_a = current.end_a - arm->current_a;
    int clamps = !FULL_BRIDGE && is_on(s->clamps) ? MODULES - 1 : 0;
    ClampStep above = {0, 0, 0};
    for (int j = 0; j < MODULES; j++) {
        ClampStep own = {0, 0, 0};
        if (j < clamps && clamp_can_conduct(arm, patterns, j)) {
            own = step_clamp(s, esr_ohm, arm, patterns, j, current.mean_a, step_s);
            if (patterns[j + 1].slack > 0) hold_clamp(s, arm, patterns, j, current.end_a, step_s, &own);
        }
        if (j > 0) arm->modules[j - 1].clamp_a = above.current_a; /* clamp j has read the old one */

        Module *module = &arm->modules[j];
        double coulomb = step_s * (LEVEL(patterns, j, share) * current.mean_a + LEVEL(patterns, j, moment) * rise_a) +
                         own.given_coulomb - above.taken_coulomb;
        double voltage_v = module->voltage_v * (1 - module->leakage_per_s * step_s) +
                           coulomb * module->per_farad;
        module->voltage_v = voltage_v < 0 ? 0 : voltage_v; /* the bridge's diodes conduct */
        module->clamp_coulomb += own.given_coulomb;
        above = own;
    }
    arm->slope_a_per_s = rise_a / step_s;
    arm->current_a = current.end_a;
}

/* W_j at this instant, if the module is inserted with the sign of `level`. */
static double terminal_v(const Arm *arm, const double *esr_ohm, int j, double level) {
    double through_a = FULL_BRIDGE && level < 0 ? -arm->current_a : arm->current_a;
    return arm->modules[j].voltage_v + esr_ohm[j] * (through_a + arm->modules[j].clamp_a);
}

/* Group g's part of v_arm at this instant. */
static double group_voltage(const Settings *s, const double *esr_ohm, const Arm *arm, int g) {
    int first = group_start(g);
    double sum_v = 0, through_a = arm->current_a + (first ? arm->modules[first - 1].clamp_a : 0);
    double idle = arm->open ? 2 * arm->forward - 1 : 0; /* a junction's share of its drop, at no current */
    for (int j = first; j < group_start(g + 1); j++) {
        const Module *module = &arm->modules[j];
        double level = arm->faulty ? LEVEL(arm->halves, j, insertion) : LEVEL(arm->halves, j, inserted);
        double direction = through_a ? sign(through_a) : idle;
        sum_v += level * terminal_v(arm, esr_ohm, j, level) + s->diode_excess_v * (level - MIDDLE_LEVEL);
        sum_v += SIDES * (s->switch_resistance_ohm * through_a + s->junction_drop_v * direction);
        through_a = arm->current_a + module->clamp_a;
    }
    return sum_v;
}

#endif
