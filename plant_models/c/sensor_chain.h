/* A sensor's tail, ringing, lags, filters, moving mean and delay, then its gain, range and bits.
 *
 * The linear stages have a step response g. A signal is a sum of jumps and ramps, so
 *
 *   reading(t) = signal(t) + Σ change·(g(t − its time) − 1)
 *
 * Each change adds its term at once to every coming sample that will still feel it. So an edge
 * counts at its own time, however long the solver's steps are.
 *
 * A tail outlasts the other stages by far. So each sample hands `tail_keep` of its sum on to the
 * next, and a change adds only what differs from that: nothing, once the tail alone is left. */
#ifndef MMC_SENSOR_CHAIN_H
#define MMC_SENSOR_CHAIN_H

#include "types.h"

enum { CELLS = 4096, MAX_MEMORY_SAMPLES = 2048 };
#define LIFETIMES 12 /* after so many time constants, 6 parts in a million are left */
#define MAX_RINGING_PERIODS 40 /* in one decay time, so that each period has eight cells or more */

typedef struct {
    double delay_s, cell_s;
    double memory_s;       /* after this, a change adds nothing more; 0 for an instant sensor */
    double tail_s, tail_keep; /* both 0 without a tail */
    double lag[CELLS + 1]; /* g − 1 at each cell's start, from `delay_s` on */
    double area_s[CELLS + 1]; /* its integral */
} Chain;

/* One sensor's sum above, by sample, in a ring. */
typedef double ToCome[MAX_MEMORY_SAMPLES];

static double interpolate(const double table[CELLS + 1], double place) {
    if (place >= CELLS) return table[CELLS];
    int cell = (int)place;
    return table[cell] + (place - cell) * (table[cell + 1] - table[cell]);
}

static void integrate_table(Chain *chain) {
    chain->area_s[0] = 0;
    for (int k = 0; k < CELLS; k++)
        chain->area_s[k + 1] = chain->area_s[k] + chain->cell_s * (chain->lag[k] + chain->lag[k + 1]) / 2;
}

/* The next three pass the response through one more stage, by the trapezoidal rule. */
static void pass_first_order(Chain *chain, double time_constant_s) {
    double half = chain->cell_s / (2 * time_constant_s), before = chain->lag[0], *y = chain->lag;
    y[0] = -1;
    for (int k = 1; k <= CELLS; k++) {
        double input = y[k];
        y[k] = (y[k - 1] * (1 - half) + half * (before + input)) / (1 + half);
        before = input;
    }
}

/* y″ = 2p²·(input − y) − 2p·y′, with p = ω/√2. */
static void pass_butterworth(Chain *chain, double decay_s) {
    double q = chain->cell_s / decay_s, before = chain->lag[0], slope = 0, *y = chain->lag;
    y[0] = -1;
    for (int k = 1; k <= CELLS; k++) { /* `slope` is per cell */
        double input = y[k], damping = q + q * q / 2;
        double next = (slope * (1 - damping) + q * q * (before + input - 2 * y[k - 1])) / (1 + damping);
        y[k] = y[k - 1] + (slope + next) / 2;
        before = input, slope = next;
    }
}

static void pass_moving_mean(Chain *chain, double width_s) {
    integrate_table(chain);
    for (int k = 0; k <= CELLS; k++) {
        double from = k - width_s / chain->cell_s;
        double earlier_s = from < 0 ? -from * chain->cell_s : interpolate(chain->area_s, from);
        chain->lag[k] = (chain->area_s[k] - earlier_s) / width_s;
    }
}

/* A stage too quick for the cells acts as its mean delay. Returns whether it is slow enough. */
static bool resolves(Chain *chain, double mean_delay_s) {
    if (mean_delay_s > chain->cell_s) return true;
    chain->delay_s += mean_delay_s;
    return false;
}

/* Returns NULL, or why this sensor cannot be simulated. */
static const char *make_chain(Chain *chain, const SensorSettings *sensor, double sample_hz) {
    double ringing_s = sensor->ringing_share > 0 ? sensor->ringing_decay_s : 0;
    double first_s = sensor->first_order_hz > 0 ? 1 / (TWO_PI * sensor->first_order_hz) : 0;
    double second_s = sensor->second_order_hz > 0 ? sqrt(2) / (TWO_PI * sensor->second_order_hz) : 0;
    double length_s = LIFETIMES * (ringing_s + sensor->time_constant_s + first_s + second_s) +
                      sensor->average_s * choice(sensor->average_order);
    bool has_tail = sensor->tail_share != 0;
    chain->memory_s = sensor->delay_s + length_s + has_tail / sample_hz;
    if (chain->memory_s == 0) return NULL;
    if (chain->memory_s * sample_hz > MAX_MEMORY_SAMPLES - 2)
        return "a sensor takes more than 2046 samples to settle: shorten its lags, or lower sample_hz";
    if (ringing_s * sensor->ringing_hz > MAX_RINGING_PERIODS)
        return "a sensor rings too long: ringing_hz times ringing_decay_s must be 40 or less";

    chain->delay_s = sensor->delay_s;
    chain->tail_s = has_tail * sensor->tail_s;
    chain->tail_keep = has_tail * exp(-1 / (sample_hz * sensor->tail_s));
    chain->cell_s = greater(length_s, 1e-12) / CELLS;
    for (int k = 0; k <= CELLS; k++) {
        double time_s = k * chain->cell_s, left = ringing_s > 0 ? exp(-time_s / ringing_s) : 0;
        chain->lag[k] = sensor->ringing_share * left * sin(TWO_PI * sensor->ringing_hz * time_s);
        chain->lag[k] += (1 + chain->lag[k]) * sensor->tail_share * exp(-time_s / sensor->tail_s);
    }
    if (resolves(chain, sensor->time_constant_s)) pass_first_order(chain, sensor->time_constant_s);
    if (resolves(chain, first_s)) pass_first_order(chain, first_s);
    if (resolves(chain, second_s)) pass_butterworth(chain, second_s);
    for (int pass = 0; pass < choice(sensor->average_order); pass++)
        if (resolves(chain, sensor->average_s / 2)) pass_moving_mean(chain, sensor->average_s);
    if (!has_tail) chain->lag[CELLS] = 0;
    integrate_table(chain);
    return NULL;
}

/* The share of the tail that has faded since the table's end. */
static double faded(const Chain *chain, double after_s) {
    double beyond_s = after_s - CELLS * chain->cell_s;
    return chain->tail_s > 0 && beyond_s > 0 ? -expm1(-beyond_s / chain->tail_s) : 0;
}

/* g − 1 at this age. A change exactly one delay before a sample comes just too late for it. */
static double lag_at(const Chain *chain, double age_s) {
    double after_s = age_s - chain->delay_s;
    return after_s < 1e-13 ? -1 : interpolate(chain->lag, after_s / chain->cell_s) * (1 - faded(chain, after_s));
}

static inline double area_at(const Chain *chain, double age_s) {
    double after_s = age_s - chain->delay_s;
    if (after_s <= 0) return -age_s;
    double area_s = interpolate(chain->area_s, after_s / chain->cell_s) - chain->delay_s;
    return chain->tail_s > 0 ? area_s + chain->lag[CELLS] * chain->tail_s * faded(chain, after_s) : area_s;
}

/* A change in a sensor's signal that took `span_s`, and is `age_s` old at the coming sample. */
static void add_change(const Chain *chain, ToCome to_come, const Converter *c, double change, double span_s,
                       double age_s) {
    double period_s = 1 / c->settings.sample_hz, before = 0;
    for (int64_t sample = c->sample + 1; age_s < chain->memory_s + 1e-13; sample++, age_s += period_s) {
        double lag = span_s > 0 ? (area_at(chain, age_s + span_s) - area_at(chain, age_s)) / span_s
                                : lag_at(chain, age_s);
        to_come[sample % MAX_MEMORY_SAMPLES] += change * (lag - chain->tail_keep * before);
        before = lag;
    }
}

/* By how much a sensor's reading differs from its signal at this sample. It can be taken only once. */
static double take_lag(const Chain *chain, ToCome to_come, int64_t sample) {
    if (chain->memory_s == 0) return 0;
    double *slot = &to_come[sample % MAX_MEMORY_SAMPLES], lag = *slot;
    *slot = 0;
    to_come[(sample + 1) % MAX_MEMORY_SAMPLES] += chain->tail_keep * lag;
    return lag;
}

static double digitise(const SensorSettings *sensor, double value) {
    if (sensor->lowest >= sensor->highest) return value; /* no range */
    value = within(value, sensor->lowest, sensor->highest);
    if (choice(sensor->bits) == 0) return value;
    double least_bit = (sensor->highest - sensor->lowest) / (ldexp(1, choice(sensor->bits)) - 1);
    return sensor->lowest + rint((value - sensor->lowest) / least_bit) * least_bit;
}

#endif
