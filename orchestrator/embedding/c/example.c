/* How to call the estimator from the interrupt that ends each conversion.
 *
 *     cc -std=c99 -O2 example.c mmc_estimator.c -lm -o example && ./example
 *
 * `read_sensors` and `main` stand in for your hardware. */
#include <math.h>
#include <stdio.h>
#include <string.h>

#include "mmc_estimator.h"

static mmc_state states[MMC_ARMS]; /* too large for an interrupt's stack */
static mmc_estimate estimates[MMC_ARMS];

/* An arm with no current, whose modules take turns at 2 % over their rated voltage. */
static void read_sensors(long tick, mmc_sample *sample)
{
    sample->gates[tick / 4 % MMC_MODULES] = 1; /* as commanded at the sample's instant */
    sample->v_arm = (mmc_real)(1.02 * MMC_RATED_V);
    sample->i_arm = 0;
    sample->reference = NAN; /* better: the share of the arm that the modulator was told to insert */
}

static void on_conversion(long tick)
{
    for (int arm = 0; arm < MMC_ARMS; arm++) {
        mmc_sample sample;
        memset(&sample, 0, sizeof sample);
        read_sensors(tick, &sample);
        mmc_step(&states[arm], &sample, &estimates[arm]);
    }
}

int main(void)
{
    for (int arm = 0; arm < MMC_ARMS; arm++) mmc_init(&states[arm], arm);
    for (long tick = 0; tick < 5000; tick++) on_conversion(tick);
    for (int j = 0; j < MMC_MODULES; j++)
        printf("module %d: %.1f V\n", j + 1, (double)estimates[0].voltage_v[j]);
    return 0;
}
