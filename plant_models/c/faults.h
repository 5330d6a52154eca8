/* Modules that do not follow their gates: failed switches, and a blocked converter.
 *
 * Where no switch conducts, a half bridge's diodes insert it under a current into it, and bypass it
 * under one out of it. So it has two patterns: for a negative arm current, under which its module
 * gives the least voltage, and for a positive one, under which it gives the most. Between the arm's
 * two voltages the diodes hold the current at zero. */
#ifndef MMC_FAULTS_H
#define MMC_FAULTS_H

#include "arm.h"
#include "driver.h"

#define OPEN_STEPS_PER_S 4e5 /* the diodes' state holds for a whole step, so those must be short */
#define TRICKLE_A 1e-30     /* a current that has only a sign */
enum { MAX_SWEEPS = 100 };

static bool is_open(int fault) { return fault == UPPER_OPEN || fault == LOWER_OPEN || fault == BLOCKED; }

/* A module's `switch` setting, as half bridge h has it. A bypass switch takes out the whole module. */
static int own_fault(int fault, int h) {
    if (fault == SHORTED || fault == BYPASSED) return fault;
    if (polarity(h) > 0) return fault <= LOWER_OPEN ? fault : HEALTHY;
    return fault == RIGHT_UPPER_OPEN ? UPPER_OPEN : fault == RIGHT_LOWER_OPEN ? LOWER_OPEN : HEALTHY;
}

static void hold_faults(Converter *c, bool blocked) {
    for (int a = 0; a < ARMS; a++) {
        Arm *arm = &c->arms[a];
        arm->faulty = arm->open = false;
        for (int h = 0; h < HALVES; h++) {
            int fault = own_fault(choice(c->settings.switch_state[a][h % MODULES]), h);
            /* A bypass switch stays closed in a blocked converter. */
            if (blocked && fault != BYPASSED) fault = fault == SHORTED ? BYPASSED : BLOCKED;
            arm->halves[h].fault = fault;
            arm->faulty |= fault != HEALTHY;
            arm->open |= is_open(fault);
        }
    }
}

static double final_state(const Pattern *pattern) { return pattern->starts_inserted != pattern->toggles % 2; }

/* Moves a half bridge's share and state this far from its least toward its most. */
static void move_toward(HalfBridge *half, Pattern *least, const Pattern *most, double forward) {
    least->share += forward * (most->share - least->share);
    least->moment += forward * (most->moment - least->moment);
    half->insertion += forward * (final_state(most) - half->insertion);
}

/* Turns the patterns that the gates ask for into each half bridge's least, and fills in its most. */
static void apply_faults(const Settings *s, const double *esr_ohm, Arm *arm, double step_s,
                         Pattern least[HALVES]) {
    Pattern *most = arm->most;
    for (int h = 0; h < HALVES; h++) {
        int fault = arm->halves[h].fault;
        if (fault == SHORTED) make_steady(&least[h], false);
        if (fault != BLOCKED) most[h] = least[h];
        Pattern *outward = polarity(h) > 0 ? &least[h] : &most[h], *inward = polarity(h) > 0 ? &most[h] : &least[h];
        if (fault == UPPER_OPEN || fault == BLOCKED) make_steady(outward, false);
        if (fault == LOWER_OPEN || fault == BLOCKED) make_steady(inward, true);
        least[h].slack = most[h].share - least[h].share;
        arm->halves[h].insertion = final_state(&least[h]);
    }
    /* The clamp above can take all of a negative current past the diodes. The module then stands
     * at whatever share of its voltage holds that clamp to b = −i. */
    for (int j = 1; j < MODULES && is_on(s->clamps) && arm->current_a <= 0; j++) {
        double reach_a = clamp_reach_a(s, &arm->modules[j], &least[j], step_s);
        if (reach_a <= 0) continue;
        double free_a = step_clamp(s, esr_ohm, arm, least, j - 1, arm->current_a, step_s).current_a;
        move_toward(&arm->halves[j], &least[j], &most[j], within((free_a + arm->current_a) / reach_a, 0, 1));
    }
}

static ArmVoltage between(ArmVoltage least, ArmVoltage most, double forward) {
    return (ArmVoltage){least.mean_v + forward * (most.mean_v - least.mean_v),
                        least.moment_v + forward * (most.moment_v - least.moment_v),
                        least.ohm + forward * (most.ohm - least.ohm)};
}

/* Finds each open arm's `forward`: 0 or 1, or else what ends its current at zero. The arms pull on
 * each other, so it sweeps over them, from the last step's answer, until none moves. */
static void find_forward(Converter *c, const Branches *branches, const double slack_v[ARMS],
                         const Current currents[ARMS]) {
    Admittances admittances = step_admittances(&c->settings, branches);
    double end_a[ARMS], lost_a[ARMS][ARMS], per_amp[ARMS], moved = 1;
    for (int a = 0; a < ARMS; a++) {
        end_a[a] = currents[a].end_a;
        for (int b = 0; b < ARMS; b++) lost_a[a][b] = slack_v[a] * amps_lost_per_volt(&c->settings, &admittances, b, a);
        per_amp[a] = 1 / greater(lost_a[a][a], 1e-12);
    }
    for (int sweep = 0; sweep < MAX_SWEEPS && moved > 1e-9; sweep++) {
        moved = 0;
        for (int a = 0; a < ARMS; a++) {
            Arm *arm = &c->arms[a];
            if (!arm->open) continue;
            double forward = within(arm->forward + end_a[a] * per_amp[a], 0, 1), change = forward - arm->forward;
            for (int b = 0; b < ARMS; b++) end_a[b] -= change * lost_a[a][b];
            arm->forward = forward;
            moved = greater(moved, fabs(change));
        }
    }
}

/* Takes the place of `step_currents` while some arm is faulty, and settles the patterns too. */
static void step_faulty_currents(Converter *c, const Branches *branches, const Drive *drive, double step_s,
                                 Pattern patterns[ARMS][HALVES], Currents *currents) {
    const Settings *s = &c->settings;
    ArmVoltage low[ARMS], high[ARMS], voltages[ARMS];
    double slack_v[ARMS];
    bool open = false;
    for (int a = 0; a < ARMS; a++) {
        Arm *arm = &c->arms[a];
        if (arm->faulty) apply_faults(s, s->esr_ohm[a], arm, step_s, patterns[a]);
        low[a] = high[a] = step_voltage(s, s->esr_ohm[a], arm, patterns[a],
                                        arm->open ? lesser(arm->current_a, -TRICKLE_A) : arm->current_a, step_s);
        if (arm->open)
            high[a] = step_voltage(s, s->esr_ohm[a], arm, arm->most, greater(arm->current_a, TRICKLE_A), step_s);
        slack_v[a] = high[a].mean_v - low[a].mean_v;
        voltages[a] = between(low[a], high[a], arm->forward);
        open |= arm->open;
    }
    step_currents(c, branches, drive, voltages, currents);
    if (!open) return;

    find_forward(c, branches, slack_v, currents->arms);
    for (int a = 0; a < ARMS; a++) voltages[a] = between(low[a], high[a], c->arms[a].forward);
    step_currents(c, branches, drive, voltages, currents);
    for (int a = 0; a < ARMS; a++) {
        Arm *arm = &c->arms[a];
        if (arm->open && 0 < arm->forward && arm->forward < 1) currents->arms[a].end_a = 0;
        for (int h = 0; h < HALVES && arm->open; h++) {
            move_toward(&arm->halves[h], &patterns[a][h], &arm->most[h], arm->forward);
            if (arm->forward == 1) patterns[a][h] = arm->most[h];
        }
    }
}

#endif
