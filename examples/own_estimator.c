/* An estimator of your own, in C. From the folder that holds `examples`:
 *
 *     mmc-hil run --estimator examples/own_estimator.c --estimator edge-aware
 *
 * It integrates the arm current, and shares the arm voltage's error among the inserted modules.
 * No mmc_estimator.h lies beside this file, so mmc-hil writes one for the scenario. */
#include <math.h>

#include "mmc_estimator.h"

#define GAIN 0.05
#define VOLTS_PER_AMPERE (1 / (MMC_CAPACITANCE_F * MMC_SAMPLE_HZ))

struct mmc_state {
    mmc_real voltage_v[MMC_MODULES];
};

void mmc_init(mmc_state *state, int arm) {
    (void)arm;
    for (int j = 0; j < MMC_MODULES; j++) state->voltage_v[j] = MMC_RATED_V;
}

void mmc_step(mmc_state *state, const mmc_sample *sample, mmc_estimate *estimate) {
    mmc_real *voltage_v = state->voltage_v, error_v = sample->v_arm;
    int inserted = 0, lost = !isfinite(sample->v_arm + sample->i_arm);
    for (int j = 0; j < MMC_MODULES; j++) lost |= sample->gates[j] < 0;
    for (int j = 0; j < MMC_MODULES; j++) {
        if (lost || !sample->gates[j]) continue;
        voltage_v[j] += sample->i_arm * VOLTS_PER_AMPERE;
        error_v -= voltage_v[j];
        inserted++;
    }
    for (int j = 0; j < MMC_MODULES; j++) {
        if (!lost && sample->gates[j]) voltage_v[j] += GAIN * error_v / inserted;
        estimate->voltage_v[j] = voltage_v[j];
    }
}
