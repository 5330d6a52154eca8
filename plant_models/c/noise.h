/* Gaussian noise that depends on a seed and a draw's number alone, so that it needs no state. */
#ifndef MMC_NOISE_H
#define MMC_NOISE_H

#include "types.h"

/* The SplitMix64 mixing function. */
static uint64_t scramble(uint64_t bits) {
    bits = (bits ^ (bits >> 30)) * 0xbf58476d1ce4e5b9u;
    bits = (bits ^ (bits >> 27)) * 0x94d049bb133111ebu;
    return bits ^ (bits >> 31);
}

/* Uniform in (0, 1). */
static double uniform(double seed, uint64_t draw) {
    uint64_t bits = scramble(scramble((uint64_t)seed + 1) + (draw + 1) * 0x9e3779b97f4a7c15u);
    return ((double)(bits >> 12) + 0.5) / 4503599627370496.0;
}

/* Two independent values with these standard deviations, by the Box–Muller method. */
static void draw_noise(double seed, uint64_t draw, double first_std, double second_std, double pair[2]) {
    pair[0] = pair[1] = 0;
    if (first_std == 0 && second_std == 0) return;
    double radius = sqrt(-2 * log(uniform(seed, 2 * draw))), angle = TWO_PI * uniform(seed, 2 * draw + 1);
    pair[0] = first_std * radius * cos(angle);
    pair[1] = second_std * radius * sin(angle);
}

#endif
