/* What the rig's logger keeps of the gates: their duty, and their state a while before a sample. */
#ifndef MMC_LOGGER_H
#define MMC_LOGGER_H

#include "types.h"

enum { MAX_GATE_DELAY_SAMPLES = 63 }; /* `logged_gates` has 64 bits */

static int whole_gate_delay(const Settings *s) { return (int)(s->gate_delay_s * s->sample_hz + 1e-9); }

/* How far into each sample the gates are taken. An edge at just that instant comes after it. */
static double gates_taken_at(const Settings *s) {
    return 1 - (s->gate_delay_s * s->sample_hz - whole_gate_delay(s)) - 2e-9;
}

/* Call it before `follow_gate`, in the step in which the gates are taken, at its share τ. */
static void take_gate(HalfBridge *half, const double *edges, int count, double tau) {
    bool gate = half->gate;
    for (int edge = 0; edge < count && edges[edge] < tau; edge++) gate = !gate;
    half->logged_gates = half->logged_gates << 1 | gate;
}

/* Moves the gate through a step. `weight` is that step's length over the sample's usual one. */
static void follow_gate(HalfBridge *half, const double *edges, int count, double weight) {
    half->gate_steps += weight * half->gate;
    for (int edge = 0; edge < count; edge++) {
        half->gate = !half->gate;
        half->gate_steps += weight * (half->gate ? 1 - edges[edge] : edges[edge] - 1);
    }
}

static bool logged_gate(const Settings *s, const HalfBridge *half) {
    return s->gate_delay_s > 0 ? half->logged_gates >> whole_gate_delay(s) & 1 : half->gate;
}

#endif
