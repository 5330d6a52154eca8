/* A resistor and an inductor in series, through one step.
 *
 * It is solved exactly for a voltage with the true mean and first moment over the step. So an
 * edge acts at its own time, and a light load, however stiff, stays stable. */
#ifndef MMC_BRANCH_H
#define MMC_BRANCH_H

#include "types.h"

typedef struct {
    double mean_a, end_a;
} Current;

/* With z = R·h/L: φ0 = exp(−z), and φ(n+1) = (1/n! − φn)/z. */
typedef struct {
    double phi[4], amps_per_volt;
} Branch;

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

static Current respond(const Branch *branch, double start_a, double mean_v, double moment_v) {
    const double *phi = branch->phi;
    double level_a = branch->amps_per_volt * (mean_v - 6 * moment_v);
    double ramp_a = branch->amps_per_volt * 12 * moment_v;
    Current current = {phi[1] * start_a + phi[2] * level_a + phi[3] * ramp_a,
                       phi[0] * start_a + phi[1] * level_a + phi[2] * ramp_a};
    return current;
}

/* What one more volt, all through the step, adds to the current at its end. */
static double end_amps_per_volt(const Branch *branch) { return branch->phi[1] * branch->amps_per_volt; }

#endif
