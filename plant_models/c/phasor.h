/* Complex numbers, which not every C99 compiler has. */
#ifndef MMC_PHASOR_H
#define MMC_PHASOR_H

#include "types.h"

static Phasor polar(double length, double angle_rad) { return (Phasor){length * cos(angle_rad), length * sin(angle_rad)}; }
static Phasor conjugate(Phasor z) { return (Phasor){z.real, -z.imaginary}; }

static Phasor times(Phasor y, Phasor z) {
    return (Phasor){y.real * z.real - y.imaginary * z.imaginary, y.real * z.imaginary + y.imaginary * z.real};
}

/* Turns phase a's phasor into that of this phase, in the positive sequence. */
static Phasor phase_lag(int phase) {
    return phase == 0 ? (Phasor){1, 0} : (Phasor){-0.5, phase == 1 ? -sqrt(0.75) : sqrt(0.75)};
}

#endif
