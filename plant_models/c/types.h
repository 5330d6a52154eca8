/* The switched model's data. It holds no pointer, so a plain copy saves or restores it.
 *
 * The including file defines MODULES (per arm) and PHASES. Arms 2p and 2p + 1 are phase p's
 * upper and lower arm. Module 0 is the top one, and clamp j joins modules j + 1 and j. */
#ifndef MMC_TYPES_H
#define MMC_TYPES_H

#include <math.h>
#include <stdbool.h>
#include <stdint.h>

#define ARMS (2 * PHASES)
#define TWO_PI 6.283185307179586

typedef struct {
    double sample_hz, dc_link_v;
    double switch_resistance_ohm, junction_drop_v, dead_time_s;
    double arm_inductance_h, arm_resistance_ohm;
    double clamp_inductance_h, clamp_resistance_ohm, clamp_drop_v;
    double carrier_hz, output_hz, phase_deg, index, level_adjustment, level_follows_current;
    double load_resistance_ohm, load_inductance_h, neutral_floats;
    double voltage_noise_v, current_noise_a, voltage_offset_v, current_offset_a, seed;
    double capacitance_f[ARMS][MODULES], esr_ohm[ARMS][MODULES], leakage_ohm[ARMS][MODULES];
    double initial_voltage_v[ARMS][MODULES];
    double offset[ARMS][MODULES], signed_offset[ARMS][MODULES];
} Settings;

typedef struct {
    double v_arm[ARMS], i_arm[ARMS], v_out[PHASES], i_out[PHASES];
    double gate[ARMS][MODULES], duty[ARMS][MODULES], v_cap[ARMS][MODULES];
    double i_clamp[ARMS][MODULES];
} Outputs;

typedef struct {
    double voltage_v;
    double clamp_a;      /* into this module from the one below; always 0 in the last module */
    double dead_left_s;  /* until the commanded switch turns on */
    bool gate, inserted; /* as commanded, and as it really is */
    /* Held for a sample: */
    double carrier_shift, reference_shift, per_farad, leakage_per_s;
    /* Summed over a sample: */
    double gate_steps, clamp_coulomb;
} Module;

typedef struct {
    double current_a;
    double slope_a_per_s; /* over the last step */
    double measured_a;    /* at the last sample: the modulator takes its sign */
    Module modules[MODULES];
} Arm;

/* What one module does during one step. Times are shares of the step. */
enum { MAX_TOGGLES = 7 }; /* three commanded edges, the end of each one's dead time, one left over */
typedef struct {
    bool starts_inserted;
    int toggles;
    double at[MAX_TOGGLES];
    double share;  /* integral of S */
    double moment; /* integral of S·(τ − 1/2) */
} Pattern;

typedef struct {
    Settings settings;
    int64_t sample;
    int steps_per_sample;
    Arm arms[ARMS];
} Converter;

static double lesser(double a, double b) { return a < b ? a : b; }
static double greater(double a, double b) { return a > b ? a : b; }
static double sign(double value) { return (value > 0) - (value < 0); }

#endif
