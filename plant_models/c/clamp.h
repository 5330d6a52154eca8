/* One clamp, a diode and an inductor, through one step:
 *
 *   L·db_j/dt = (1 − S_{j+1})·W_{j+1} − W_j − V_clamp − R_clamp·b_j − d_{j+1},   b_j ≥ 0
 *
 * It blocks (mode 1), conducts while module j + 1 is bypassed (mode 2), or is quenched by that
 * module's insertion (mode 3). Only its own two modules' edges cut its step, which keeps the
 * whole model linear in the number of modules. */
#ifndef MMC_CLAMP_H
#define MMC_CLAMP_H

#include "types.h"

typedef struct {
    double current_a;     /* at the end of the step */
    double given_coulomb; /* to module j */
    double taken_coulomb; /* from module j + 1 */
} ClampStep;

/* L·db/dt = drive + ramp·t − R·b − V_junction·sign(i + b) between two edges, by the trapezoidal
 * rule. Updates b and returns the charge that passed. */
static double conduct(const Settings *s, double *clamp_a, double arm_a, double drive_v,
                      double ramp_v_per_s, double loop_ohm, double span_s) {
    double start_a = *clamp_a;
    if (start_a == 0) {
        double forward_v = drive_v - (arm_a < 0 ? -s->junction_drop_v : s->junction_drop_v);
        if (forward_v <= 0) {
            if (forward_v + ramp_v_per_s * span_s <= 0) return 0;
            span_s += forward_v / ramp_v_per_s; /* the diode opens part of the way in */
            drive_v -= forward_v;
        }
    }
    double damping_h = loop_ohm * span_s / 2, per_henry = 1 / (s->clamp_inductance_h + damping_h);
    double end_a = per_henry * (start_a * (s->clamp_inductance_h - damping_h) +
                                (drive_v + ramp_v_per_s * span_s / 2) * span_s);
    /* The junction pushes i + b toward zero and holds it there, as dry friction would. */
    double friction_a = per_henry * s->junction_drop_v * span_s;
    end_a -= arm_a >= 0 ? friction_a : lesser(greater(arm_a + end_a, -friction_a), friction_a);
    *clamp_a = greater(end_a, 0);
    if (end_a < 0) return start_a / 2 * span_s * start_a / (start_a - end_a);
    return (start_a + end_a) / 2 * span_s;
}

static bool clamp_can_conduct(const Arm *arm, const Pattern *patterns, int j) {
    return arm->modules[j].clamp_a > 0 || patterns[j + 1].share != 1;
}

/* The capacitors move under the clamp currents of the step's start, as in a leapfrog step. */
static inline ClampStep step_clamp(const Settings *s, const double *esr_ohm, const Arm *arm,
                                   const Pattern *patterns, int j, double arm_a, double step_s) {
    const Module *top = &arm->modules[j], *bottom = top + 1;
    const Pattern *top_does = &patterns[j], *bottom_does = top_does + 1;
    ClampStep result = {top->clamp_a, 0, 0};
    double above_a = j > 0 ? arm->modules[j - 1].clamp_a : 0;
    double below_a = j + 2 < MODULES ? bottom->clamp_a * (1 - patterns[j + 2].share) : 0;
    double top_v = top->voltage_v, bottom_v = bottom->voltage_v, from = 0;
    bool top_in = top_does->starts_inserted, bottom_in = bottom_does->starts_inserted;
    for (int top_next = 0, bottom_next = 0; from < 1;) {
        double top_at = top_next < top_does->toggles ? top_does->at[top_next] : 1;
        double bottom_at = bottom_next < bottom_does->toggles ? bottom_does->at[bottom_next] : 1;
        double to = lesser(top_at, bottom_at), span_s = (to - from) * step_s;

        double top_other_a = top_in ? arm_a : -above_a; /* c_j less b_j */
        double top_v_per_s = (top_other_a + result.current_a) * top->per_farad;
        double bottom_v_per_s =
            (below_a + (bottom_in ? arm_a : -result.current_a)) * bottom->per_farad;
        double drive_v = -top_v - esr_ohm[j] * top_other_a - s->clamp_drop_v - s->switch_resistance_ohm * arm_a -
                         s->diode_excess_v * (bottom_in - 0.5);
        double ramp_v_per_s = -top_v_per_s;
        double loop_ohm = esr_ohm[j] + s->clamp_resistance_ohm + s->switch_resistance_ohm;
        if (!bottom_in) {
            drive_v += bottom_v + esr_ohm[j + 1] * below_a;
            ramp_v_per_s += bottom_v_per_s;
            loop_ohm += esr_ohm[j + 1];
        }
        double coulomb =
            conduct(s, &result.current_a, arm_a, drive_v, ramp_v_per_s, loop_ohm, span_s);
        result.given_coulomb += coulomb;
        if (!bottom_in) result.taken_coulomb += coulomb;

        top_v += top_v_per_s * span_s;
        bottom_v += bottom_v_per_s * span_s;
        from = to;
        if (top_at <= bottom_at) top_in = !top_in, top_next++;
        else bottom_in = !bottom_in, bottom_next++;
    }
    return result;
}

/* By how much the diodes of the module below could lower a clamp's current within a step. */
static double clamp_reach_a(const Settings *s, const Module *bottom, const Pattern *bottom_does, double step_s) {
    return bottom_does->slack * bottom->voltage_v * step_s / s->clamp_inductance_h;
}

/* Where only a diode bypasses the module below, that diode carries −(i + b). So b cannot pass −i:
 * beyond it the other diode inserts the module, which drives b back. */
static void hold_clamp(const Settings *s, const Arm *arm, const Pattern *patterns, int j, double arm_a,
                       double step_s, ClampStep *step) {
    double reach_a = clamp_reach_a(s, &arm->modules[j + 1], &patterns[j + 1], step_s);
    double most_a = greater(greater(-arm_a, step->current_a - reach_a), 0);
    if (step->current_a > most_a) {
        step->current_a = most_a;
        step->given_coulomb = (arm->modules[j].clamp_a + most_a) / 2 * step_s;
    }
    step->taken_coulomb = (1 - patterns[j + 1].share) * step->given_coulomb;
}

#endif
