/* The built-in balancing: the order in which modules are inserted, and offsets on their references.
 *
 * A module's surplus is its voltage less the arm's mean, as a share of rated voltage, with the sign
 * of the arm current. The module with the least surplus is inserted first. Under a negative
 * reference that current discharges a full bridge, so the one with the most is. */
#ifndef MMC_BALANCING_H
#define MMC_BALANCING_H

#include "noise.h"

#define MODULE_SENSORS_SEED 4294967296.0 /* added to the seed, for noise apart from the arms' sensors' */
/* The longest round of modules that take turns, or a long arm's would stay inserted for half a cycle.
 * It is far from any simple fraction, since a round in step with the output charges some more. */
#define ROUND_SAMPLES 15.0902

static double current_direction(const Arm *arm) { return arm->measured_a < 0 ? -1 : 1; }

/* From a sensor on every module. */
static void measure_surplus(const Converter *c, int a, double surplus[MODULES]) {
    const Settings *s = &c->settings;
    double per_volt = s->dc_link_v > 0 ? s->link_ratio * MODULES / s->dc_link_v : 0, sum = 0, noise[2];
    uint64_t first = ((uint64_t)c->sample * ARMS + (uint64_t)a) * MODULES;
    for (int j = 0; j < MODULES; j++) {
        if (j % 2 == 0)
            draw_noise(s->seed + MODULE_SENSORS_SEED, first + (uint64_t)j, s->module_noise,
                       s->module_noise, noise);
        surplus[j] = c->arms[a].modules[j].voltage_v * per_volt + noise[j % 2];
        sum += surplus[j];
    }
    double mean = sum / MODULES;
    for (int j = 0; j < MODULES; j++) surplus[j] = current_direction(&c->arms[a]) * (surplus[j] - mean);
}

/* From outside: a signed offset asks for charge, so it is a surplus negated. Without any, nothing
 * is known of the modules, and they take turns. Returns whether there were any. */
static bool given_surplus(const Converter *c, int a, double surplus[MODULES]) {
    bool given = false;
    for (int j = 0; j < MODULES; j++) {
        surplus[j] = -current_direction(&c->arms[a]) * c->settings.signed_offset[a][j];
        given |= surplus[j] != 0;
    }
    if (given) return true;
    double places_per_sample = greater(MODULES / ROUND_SAMPLES, 1);
    int moved = (int)((int64_t)((double)c->sample * places_per_sample) % MODULES);
    for (int j = 0; j < MODULES; j++) surplus[j] = (moved + j) % MODULES;
    return false;
}

/* Deals the modules into 4·N equal spans of their keys, which leaves an insertion sort little to do.
 * Equal keys keep their order, on every system. */
static void rank_by(const double keys[MODULES], int rank[MODULES]) {
    double low = INFINITY, high = -INFINITY, sorted[MODULES];
    for (int j = 0; j < MODULES; j++)
        if (keys[j] < INFINITY) low = lesser(low, keys[j]), high = greater(high, keys[j]);
    enum { SPANS = 4 * MODULES };
    double spans_per_key = high > low ? SPANS / (high - low) : 1;
    int span[MODULES], next_place[SPANS + 1] = {0}, order[MODULES];
    for (int j = 0; j < MODULES; j++) {
        span[j] = (int)within((keys[j] - low) * spans_per_key, 0, SPANS - 1);
        next_place[span[j] + 1]++;
    }
    for (int k = 1, before = 0; k < SPANS; k++) next_place[k] = before += next_place[k];
    for (int j = 0; j < MODULES; j++) order[next_place[span[j]]++] = j;
    for (int count = 0; count < MODULES; count++) {
        int j = order[count], place = count;
        for (; place > 0 && sorted[place - 1] > keys[j]; place--)
            sorted[place] = sorted[place - 1], order[place] = order[place - 1];
        sorted[place] = keys[j], order[place] = j;
    }
    for (int place = 0; place < MODULES; place++) rank[order[place]] = place;
}

/* A module that the latest commands insert has a lead of `band`. Its gate would not do, since that
 * may not have followed them yet. One that the controller has bypassed comes last. */
static void sort_modules(const Converter *c, int a, double surplus[MODULES], double band, Commands *next) {
    double now = arm_reference(c, a), inserted = MODULES * (FULL_BRIDGE ? fabs(now) : now) - 0.5;
    bool reversed = FULL_BRIDGE && now + next->reference[a] - c->commands.reference[a] < 0;
    for (int j = 0; j < MODULES && reversed; j++) surplus[j] = -surplus[j];
    for (int j = 0; j < MODULES && band > 0; j++) surplus[j] -= band * (c->commands.rank[a][j] < inserted);
    for (int j = 0; j < MODULES && c->arms[a].faulty; j++)
        if (c->arms[a].halves[j].fault == BYPASSED) surplus[j] = INFINITY;
    rank_by(surplus, next->rank[a]);
}

static void balance(const Converter *c, Commands *next) {
    const Settings *s = &c->settings;
    bool sorts = choice(s->kind) != PHASE_SHIFTED;
    next->offsets_are_order = sorts && is_on(s->use_external_order);
    bool sorts_now = sorts && !next->offsets_are_order && c->sample % choice(s->sort_every) == 0;
    for (int a = 0; a < ARMS; a++) {
        double surplus[MODULES];
        if (sorts_now || s->balancing_gain > 0) measure_surplus(c, a, surplus);
        for (int j = 0; j < MODULES && s->balancing_gain > 0; j++)
            next->offset[a][j] =
                -within(s->balancing_gain * surplus[j], -s->balancing_limit, s->balancing_limit);
        if (sorts_now) sort_modules(c, a, surplus, s->sort_band, next);
        if (next->offsets_are_order) {
            double band = given_surplus(c, a, surplus) ? s->sort_band : 0;
            sort_modules(c, a, surplus, band, next);
        }
    }
}

#endif
