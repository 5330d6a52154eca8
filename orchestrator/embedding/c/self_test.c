/* Checks that this processor and compiler give the node's estimates on recorded samples.
 *
 *     cc -std=c99 -O2 self_test.c mmc_estimator.c -lm -o self_test && ./self_test
 *
 * It reads no file. On a target with no console, define MMC_NO_MAIN and call mmc_self_test. */
#include <math.h>

#include "mmc_estimator.h"
#include "self_test_samples.h"

/* The largest difference in volts, or NaN. It passes if that is at most TOLERANCE_V. */
double mmc_self_test(mmc_state *state)
{
    double largest_v = 0;
    for (int arm = 0; arm < MMC_ARMS; arm++) {
        mmc_init(state, arm);
        for (int k = 0; k < SAMPLE_COUNT; k++) {
            mmc_sample sample;
            mmc_estimate estimate;
            recorded_sample(arm, k, &sample);
            mmc_step(state, &sample, &estimate);
            if ((k + 1) % CHECKED_EVERY) continue;
            for (int j = 0; j < MMC_MODULES; j++) {
                double apart_v = fabs(estimate.voltage_v[j] - EXPECTED_V[arm][k / CHECKED_EVERY][j]);
                if (isnan(apart_v)) return NAN;
                if (apart_v > largest_v) largest_v = apart_v;
            }
        }
    }
    return largest_v;
}

#ifndef MMC_NO_MAIN
#include <stdio.h>

int main(void)
{
    static mmc_state state;
    double largest_v = mmc_self_test(&state);
    int passed = largest_v <= TOLERANCE_V;
    printf("%s: at most %.3g V from the node's estimates, where %.3g V is allowed\n",
           passed ? "passed" : "FAILED", largest_v, TOLERANCE_V);
    printf("an arm's state takes %lu bytes\n", (unsigned long)sizeof state);
    return !passed;
}
#endif
