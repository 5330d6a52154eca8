/* One arm's modules through one step:
 *
 *   c_j = S_j·i + b_j − (1 − S_j)·b_{j−1}         C_j·dV_j/dt = c_j − V_j/leakage_j
 *   W_j = V_j + esr_j·c_j                         v_arm = Σ (S_j·W_j + d_j)
 *   d_j = R_switch·(i + b_{j−1}) + V_junction·sign(i + b_{j−1}) */
#ifndef MMC_ARM_H
#define MMC_ARM_H

#include "clamp.h"
#include "currents.h"
#include "modulator.h"

/* Switches every module, and sums the voltage that they put into the arm meanwhile. */
static ArmVoltage switch_arm(const Settings *s, const double *esr_ohm, const Waveforms *w, Arm *arm,
                             Pattern patterns[MODULES]) {
    ArmVoltage sum = {0, 0, MODULES * s->switch_resistance_ohm};
    double above_a = 0;
    for (int j = 0; j < MODULES; j++) {
        switch_module(s, w, arm, j, &patterns[j]);
        const Module *module = &arm->modules[j];
        double share = patterns[j].share, half_step_ohm = w->step_s / 2 * module->per_farad;
        above_a *= 1 - share;
        sum.mean_v += share * (module->voltage_v + (esr_ohm[j] + half_step_ohm) * module->clamp_a) +
                      s->switch_resistance_ohm * above_a +
                      s->junction_drop_v * sign(arm->current_a + above_a);
        sum.moment_v += patterns[j].moment * module->voltage_v;
        sum.ohm += share * (esr_ohm[j] + share * half_step_ohm);
        above_a = module->clamp_a;
    }
    return sum;
}

static void charge_arm(const Settings *s, const double *esr_ohm, Arm *arm,
                       const Pattern patterns[MODULES], Current current, double step_s) {
    double rise_a = current.end_a - arm->current_a;
    ClampStep above = {0, 0, 0};
    for (int j = 0; j < MODULES; j++) {
        ClampStep own = {0, 0, 0};
        if (j + 1 < MODULES) own = step_clamp(s, esr_ohm, arm, patterns, j, current.mean_a, step_s);
        if (j > 0) arm->modules[j - 1].clamp_a = above.current_a; /* clamp j has read the old one */

        Module *module = &arm->modules[j];
        double coulomb = step_s * (patterns[j].share * current.mean_a + patterns[j].moment * rise_a) +
                         own.given_coulomb - above.taken_coulomb;
        double voltage_v = module->voltage_v * (1 - module->leakage_per_s * step_s) +
                           coulomb * module->per_farad;
        module->voltage_v = voltage_v < 0 ? 0 : voltage_v; /* the half-bridge's diodes conduct */
        module->clamp_coulomb += own.given_coulomb;
        above = own;
    }
    arm->slope_a_per_s = rise_a / step_s;
    arm->current_a = current.end_a;
}

/* v_arm at this instant. */
static double arm_voltage(const Settings *s, const double *esr_ohm, const Arm *arm) {
    double sum_v = 0, through_a = arm->current_a;
    for (int j = 0; j < MODULES; j++) {
        const Module *module = &arm->modules[j];
        if (module->inserted)
            sum_v += module->voltage_v + esr_ohm[j] * (arm->current_a + module->clamp_a);
        sum_v += s->switch_resistance_ohm * through_a + s->junction_drop_v * sign(through_a);
        through_a = arm->current_a + module->clamp_a;
    }
    return sum_v;
}

#endif
