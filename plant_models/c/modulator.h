/* The modulator: when each module's gate changes within a step. A gate is on while
 *
 *   levels·(reference + offsets) − rank > carrier
 *
 * Phase-shifted: levels = 1 and rank = 0, and each module's carrier has its own phase.
 * Level-shifted: levels = N, the rank is the module's place in the order, and carriers are alike.
 * Nearest level: the same, with a carrier that stays at 1/2.
 *
 * A full bridge's right side takes the reference and the offsets negated. Phase-shifted, each side
 * takes half of them on top of 1/2, and the carriers are spread over half a turn. */
#ifndef MMC_MODULATOR_H
#define MMC_MODULATOR_H

#include "balancing.h"

#define OUT_OF_REACH 1e6 /* a threshold that decides the gate, whatever the reference */
#define SAME_TURN 1e-6   /* of the carrier: instants this near differ only by rounding */

/* An arm's sine, times `levels`, and its carrier over one step, as functions of the step's share τ. */
typedef struct {
    double step_s;
    double reference, rise, bulge; /* reference + rise·τ + bulge·τ·(1 − τ) */
    double carrier_turns, turns_per_step;
} Waveforms;

static bool has_carriers(const Settings *s) { return choice(s->kind) <= LEVEL_SHIFTED; }
static double levels(const Settings *s) { return choice(s->kind) == PHASE_SHIFTED ? 1.0 / SIDES : MODULES; }

/* φ_j, in turns. Mirrored carriers are the paper's (12) and (13). */
static double carrier_shift(const Settings *s, int arm, int j) {
    int order = choice(s->carrier_order);
    if (choice(s->kind) != PHASE_SHIFTED) return 0;
    bool rises = order == SAME || (order != FALLING && (arm % 2 == 0) != (order == REVERSED));
    if (rises) return j / (double)HALVES;
    return (MODULES - 1 - j + (order == INTERLEAVED ? 0.5 : 0)) / (double)HALVES;
}

/* The upper arm's, from its reference at both ends of the step. The bulge is the fundamental's. */
static Waveforms make_waveforms(const Settings *s, double start_s, double step_s, double from, double to) {
    double step_rad = TWO_PI * s->output_hz * step_s, turns = s->carrier_hz * start_s, scale = levels(s);
    Waveforms w = {step_s, scale * from, scale * (to - from),
                   scale * step_rad * step_rad * (from + to - 1) / 4, 0.25, 0};
    if (has_carriers(s)) w.carrier_turns = turns - floor(turns), w.turns_per_step = s->carrier_hz * step_s;
    return w;
}

static void mirror_for_lower_arm(const Settings *s, Waveforms *w) {
    w->reference = levels(s) - w->reference, w->rise = -w->rise, w->bulge = -w->bulge;
}

static void negate_for_right_side(Waveforms *w) {
    w->reference = -w->reference, w->rise = -w->rise, w->bulge = -w->bulge;
}

/* A steady level of just 0 or 1 would touch the carrier's corners, and give pulses of no width. */
static double nudge_off_corners(double level) {
    return fabs(level) < SAME_TURN ? -2 * SAME_TURN : fabs(level - 1) < SAME_TURN ? 2 * SAME_TURN : 0;
}

/* Sets what the modulator holds until the commands or the inputs change. */
static void hold_shifts(Converter *c, int a) {
    const Settings *s = &c->settings;
    const Commands *commands = &c->commands;
    double direction = current_direction(&c->arms[a]);
    bool ranked = choice(s->kind) != PHASE_SHIFTED;
    double adjustment = s->level_adjustment * (s->level_follows_current != 0 ? direction : 1);
    double offset_sign = commands->offsets_are_order ? 0 : direction, held = commands->reference[a] - 0.5;
    for (int h = 0; h < HALVES; h++) {
        HalfBridge *half = &c->arms[a].halves[h];
        int j = h % MODULES;
        double scale = polarity(h) * levels(s);
        double level = adjustment * c->arms[a].modules[j].level_share; /* δ_j, (11) or (16) */
        double shift = s->offset[a][j] + offset_sign * s->signed_offset[a][j] - level;
        half->threshold = ranked ? commands->rank[a][j] : -0.5 * FULL_BRIDGE;
        if (commands->sets_gates) half->threshold = commands->level[a][j] == polarity(h) ? -OUT_OF_REACH : OUT_OF_REACH;
        if (half->fault >= BYPASSED) half->threshold = OUT_OF_REACH;
        half->reference_shift = scale * (shift + held + commands->offset[a][j]) - half->threshold;
        if (c->index == 0) half->reference_shift += nudge_off_corners(scale / 2 + half->reference_shift);
    }
}

static double reference_at(const Waveforms *w, const HalfBridge *half, double tau) {
    return w->reference + tau * (w->rise + w->bulge * (1 - tau)) + half->reference_shift;
}

static double carrier_at(const Waveforms *w, double turns, double tau) {
    turns += w->turns_per_step * tau;
    return 1 - fabs(2 * (turns < 1 ? turns : turns - 1) - 1);
}

/* The half bridge's carrier at the step's start, from 0 to 1 turn. */
static double own_turns(const Waveforms *w, const HalfBridge *half) {
    double turns = w->carrier_turns + half->carrier_shift;
    return turns < 1 ? turns : turns - 1;
}

/* The gate is on while this is positive. */
static double margin(const Waveforms *w, const HalfBridge *half, double turns, double tau) {
    return reference_at(w, half, tau) - carrier_at(w, turns, tau);
}

/* Of the margin, within the step. */
static double most_change(const Waveforms *w) { return 2 * w->turns_per_step + fabs(w->rise) + fabs(w->bulge); }

/* Whether the margin has the gate's sign, and is too far from zero to cross it in this step. */
static bool gate_stays(const Waveforms *w, const HalfBridge *half) {
    double at_start = w->reference + half->reference_shift - (1 - fabs(2 * own_turns(w, half) - 1));
    return (2 * half->gate - 1) * at_start > most_change(w);
}

/* Fills `edges` with the gate's toggles, and returns their number. A step is shorter than half
 * a carrier period, so the carrier has at most one corner in it. */
static int natural_edges(const Waveforms *w, const HalfBridge *half, double edges[MAX_EDGES]) {
    double turns = own_turns(w, half), from = 0, before = margin(w, half, turns, 0);
    int count = 0;
    if ((before > 0) != half->gate) edges[count++] = 0; /* a command has just changed */
    if (fabs(before) > most_change(w)) return count;

    double to_corner = (turns < 0.5 ? 0.5 : 1) - turns;
    for (double to = to_corner < w->turns_per_step ? to_corner / w->turns_per_step : 1; from < 1;
         from = to, to = 1) {
        double after = margin(w, half, turns, to);
        if ((after > 0) != (before > 0)) {
            double per_margin = (to - from) / (before - after);
            double tau = from + before * per_margin;
            tau += margin(w, half, turns, tau) * per_margin; /* for the reference's curve */
            edges[count++] = within(tau, from, to);
        }
        before = after;
    }
    return count;
}

static void latch_reference(const Waveforms *w, HalfBridge *half, double tau) {
    half->latched = reference_at(w, half, tau) + half->threshold;
}

/* The same for a half bridge that takes its reference only at its carrier's troughs, or at its peaks
 * too. A corner between two steps belongs to the later one, and so takes the new commands. */
static int latched_edges(const Waveforms *w, HalfBridge *half, int latch, double edges[MAX_EDGES]) {
    double turns = own_turns(w, half), corner = ceil(2 * (turns - SAME_TURN)) / 2;
    double corner_at = corner - turns < SAME_TURN ? 0 : (corner - turns) / w->turns_per_step;
    if (corner - turns >= w->turns_per_step - SAME_TURN) corner_at = 1;
    double ends[3] = {0, corner_at, 1};
    int count = 0;
    for (int part = 0; part < 2; part++) {
        double from = ends[part], to = ends[part + 1];
        if (from == to) continue;
        if (part == 1 && (latch == EACH_HALF_PERIOD || corner != 0.5)) latch_reference(w, half, from);
        double level = half->latched - half->threshold;
        level += nudge_off_corners(level);
        double before = level - carrier_at(w, turns, from), after = level - carrier_at(w, turns, to);
        if ((before > 0) != (half->gate != count % 2)) edges[count++] = from;
        if ((after > 0) != (before > 0)) edges[count++] = from + (to - from) * before / (before - after);
    }
    return count;
}

#endif
