/* Blocking on over-current, and the restart. It acts whoever controls the converter. */
#ifndef MMC_TRIP_H
#define MMC_TRIP_H

#include "types.h"

#define CALM_CURRENT_SHARE 0.5 /* of `trip_a` */
#define CALM_LINK_SHARE 0.75   /* of the rated link */
#define RECOVERY_CYCLES 3      /* in which the grid's current rises again */

/* Judges the last sample. A restart needs a low current and the link's voltage, for `restart_s`. */
static void watch_currents(Converter *c) {
    const Settings *s = &c->settings;
    Trip *trip = &c->trip;
    if (s->trip_a == 0) return;
    double most_a = 0;
    for (int a = 0; a < ARMS; a++) most_a = greater(most_a, fabs(c->arms[a].measured_a));
    bool calm = most_a < CALM_CURRENT_SHARE * s->trip_a && c->measured_dc_v > CALM_LINK_SHARE * rated_link_v(s);
    trip->calm_s = calm ? trip->calm_s + 1 / s->sample_hz : 0;
    trip->tripped = most_a > s->trip_a || (trip->tripped && trip->calm_s < s->restart_s);
    trip->recovery_s = trip->tripped ? RECOVERY_CYCLES / s->output_hz : greater(trip->recovery_s - 1 / s->sample_hz, 0);
}

/* Of the grid's current. */
static double recovered_share(const Converter *c) {
    return 1 - c->trip.recovery_s * c->settings.output_hz / RECOVERY_CYCLES;
}

#endif
