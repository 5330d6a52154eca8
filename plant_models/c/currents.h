/* The arm currents through one step:
 *
 *   L_arm·d(i_u + i_l)/dt = V_dc − v_u − v_l − R_arm·(i_u + i_l)
 *   (L_arm + 2·L_load)·d(i_u − i_l)/dt = v_l − v_u − 2·(v_neutral + v_grid) − (R_arm + 2·R_load)·(i_u − i_l)
 *
 * Each is solved exactly for a voltage with the true mean and first moment over the step. So an
 * edge acts at its own time, and a light load, however stiff, stays stable. */
#ifndef MMC_CURRENTS_H
#define MMC_CURRENTS_H

#include "sources.h"

/* An arm's voltage over a step: mean + ohm·i + 12·moment·(τ − 1/2). */
typedef struct {
    double mean_v, moment_v, ohm;
} ArmVoltage;

typedef struct {
    double mean_a, end_a;
} Current;

/* The sources at both ends of a step. */
typedef struct {
    Sources start, end;
} Drive;

/* With z = R·h/L: φ0 = exp(−z), and φ(n+1) = (1/n! − φn)/z. */
typedef struct {
    double phi[4], amps_per_volt;
} Branch;

typedef struct {
    Branch circulating, load;
} Branches;

static Branch make_branch(double ohm, double henry, double step_s) {
    double z = ohm * step_s / henry;
    Branch branch = {{exp(-z), 0, 0, 0}, step_s / henry};
    double *phi = branch.phi;
    if (z < 0.01) { /* the recurrence cancels here, so run it backwards from a series */
        phi[3] = 1.0 / 6 - z * (1.0 / 24 - z * (1.0 / 120 - z / 720));
        phi[2] = 0.5 - z * phi[3];
        phi[1] = 1 - z * phi[2];
    } else {
        phi[1] = (1 - phi[0]) / z;
        phi[2] = (1 - phi[1]) / z;
        phi[3] = (0.5 - phi[2]) / z;
    }
    return branch;
}

static double load_loop_ohm(const Settings *s) {
    return s->arm_resistance_ohm + 2 * s->load_resistance_ohm;
}

static double load_loop_h(const Settings *s) {
    return s->arm_inductance_h + 2 * s->load_inductance_h;
}

static Branches make_branches(const Settings *s, double resistor_ohm, double step_s) {
    Branches branches = {make_branch(s->arm_resistance_ohm + resistor_ohm, s->arm_inductance_h, step_s),
                         make_branch(load_loop_ohm(s) + resistor_ohm, load_loop_h(s), step_s)};
    return branches;
}

static Current respond(const Branch *branch, double start_a, double mean_v, double moment_v) {
    const double *phi = branch->phi;
    double level_a = branch->amps_per_volt * (mean_v - 6 * moment_v);
    double ramp_a = branch->amps_per_volt * 12 * moment_v;
    Current current = {phi[1] * start_a + phi[2] * level_a + phi[3] * ramp_a,
                       phi[0] * start_a + phi[1] * level_a + phi[2] * ramp_a};
    return current;
}

/* v_l − v_u − 2·v_neutral. A floating star point sits where the load currents sum to zero. */
static double load_drive_v(const Settings *s, const double arm_v[ARMS], int phase) {
    double drive_v = arm_v[2 * phase + 1] - arm_v[2 * phase];
    if (PHASES > 1 && s->neutral_floats != 0)
        for (int p = 0; p < PHASES; p++) drive_v -= (arm_v[2 * p + 1] - arm_v[2 * p]) / PHASES;
    return drive_v;
}

/* By how much one more volt in arm `cause`, all through a step, lowers arm a's current at its end. */
static double amps_lost_per_volt(const Settings *s, const Branches *branches, int a, int cause) {
    const Branch *sum = &branches->circulating, *load = &branches->load;
    double same_leg = a / 2 == cause / 2, shared = PHASES > 1 && s->neutral_floats != 0 ? 1.0 / PHASES : 0;
    double through_load = (same_leg - shared) * (a % 2 == cause % 2 ? 1 : -1);
    return (same_leg * sum->phi[1] * sum->amps_per_volt + through_load * load->phi[1] * load->amps_per_volt) / 2;
}

static void step_currents(const Converter *c, const Branches *branches, const Drive *drive,
                          const ArmVoltage voltages[ARMS], Current currents[ARMS]) {
    double link_v = (drive->start.link_v + drive->end.link_v) / 2;
    double link_moment_v = (drive->end.link_v - drive->start.link_v) / 12;
    for (int a = 0; a < ARMS; a++) currents[a].mean_a = c->arms[a].current_a;
    /* The modules' own small resistance needs the mean current: predict it, then correct. */
    for (int pass = 0; pass < 2; pass++) {
        double mean_v[ARMS], moment_v[ARMS];
        for (int a = 0; a < ARMS; a++) {
            mean_v[a] = voltages[a].mean_v + voltages[a].ohm * currents[a].mean_a;
            moment_v[a] = voltages[a].moment_v;
        }
        for (int p = 0; p < PHASES; p++) {
            int u = 2 * p, l = u + 1;
            double upper_a = c->arms[u].current_a, lower_a = c->arms[l].current_a;
            double from_v = drive->start.grid_v[p], to_v = drive->end.grid_v[p];
            Current sum = respond(&branches->circulating, upper_a + lower_a, link_v - mean_v[u] - mean_v[l],
                                  link_moment_v - moment_v[u] - moment_v[l]);
            Current load = respond(&branches->load, upper_a - lower_a,
                                   load_drive_v(&c->settings, mean_v, p) - (from_v + to_v),
                                   load_drive_v(&c->settings, moment_v, p) - (to_v - from_v) / 6);
            currents[u] = (Current){(sum.mean_a + load.mean_a) / 2, (sum.end_a + load.end_a) / 2};
            currents[l] = (Current){(sum.mean_a - load.mean_a) / 2, (sum.end_a - load.end_a) / 2};
        }
    }
}

#endif
