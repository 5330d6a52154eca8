/* Both current loops are proportional-resonant:
 *
 *   u = 2π·bandwidth·L · (1 + 2·α·s/(s² + ω²)) · error
 *
 * A resonator in each phase serves the positive and the negative sequence alike. */
#ifndef MMC_RESONANT_H
#define MMC_RESONANT_H

#include "phasor.h"

#define RESONANT_ALPHA_RAD_S 50.0

/* The resonant part, in amperes. `turn` is that of ω in one sample. */
static double resonate(const Settings *s, Phasor *phasor, Phasor turn, double error_a) {
    *phasor = times(*phasor, turn);
    return phasor->real += 2 * RESONANT_ALPHA_RAD_S / s->sample_hz * error_a;
}

#endif
