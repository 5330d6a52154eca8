/* The switched model's data. It holds no pointer, so a plain copy saves or restores it.
 *
 * The including file defines PHASES, and each arm's MODULES and GROUPS, its voltage sensors.
 * Arms 2p and 2p + 1 are phase p's upper and lower arm. Module 0 is the top one, and clamp j
 * joins modules j + 1 and j. */
#ifndef MMC_TYPES_H
#define MMC_TYPES_H

#include <math.h>
#include <stdbool.h>
#include <stdint.h>

#define ARMS (2 * PHASES)
#define TWO_PI 6.283185307179586

/* The choices that settings hold as numbers, in the order of their lists in Python. */
enum { PHASE_SHIFTED, LEVEL_SHIFTED, NEAREST_LEVEL, HELD };
enum { MIRRORED, SAME, REVERSED, INTERLEAVED, FALLING };
enum { NO_LATCH, EACH_PERIOD, EACH_HALF_PERIOD };
enum { ACROSS_MODULES, ACROSS_ARM };
enum { HEALTHY, UPPER_OPEN, LOWER_OPEN, SHORTED, BYPASSED, BLOCKED };

typedef struct {
    double tail_share, tail_s, ringing_share, ringing_hz, ringing_decay_s;
    double time_constant_s, first_order_hz, second_order_hz, average_s, average_order, delay_s;
    double gain, lowest, highest, bits;
} SensorSettings;

enum { SCHEDULE_POINTS = 16 };
typedef struct {
    double points, time_s[SCHEDULE_POINTS], value[SCHEDULE_POINTS];
} Schedule;

/* Each member is one of the FMU's variables; fmus/variables.py describes them. */
typedef struct {
    double sample_hz, dc_link_v, ripple_share, ripple_hz;
    double switch_resistance_ohm, junction_drop_v, diode_excess_v, dead_time_s, driver_delay_s;
    double arm_inductance_h, arm_resistance_ohm;
    double clamps, clamp_inductance_h, clamp_resistance_ohm, clamp_drop_v;
    double kind, carrier_order, latch, digital, latency_samples, third_harmonic;
    double carrier_hz, output_hz, phase_deg, index, level_adjustment, level_follows_current;
    double load_resistance_ohm, load_inductance_h, neutral_floats;
    double grid_peak_v, grid_fifth_harmonic, grid_bandwidth_hz, active_a, reactive_a;
    Schedule active_schedule, reactive_schedule;
    double circulating_hz, balancing_gain, balancing_limit, sort_every, sort_band, module_noise;
    double blocked, start_blocked_s, start_charging_s, start_ramp_s, start_resistor_ohm;
    double use_external_references, use_external_gates, use_external_order;
    double voltage_noise_v, current_noise_a, voltage_offset_v, current_offset_a, seed;
    double gate_delay_s, voltage_across;
    SensorSettings voltage_sensor, current_sensor, own_voltage_sensor[ARMS], own_current_sensor[ARMS];
    double has_own_voltage_sensor[ARMS], has_own_current_sensor[ARMS];
    double capacitance_f[ARMS][MODULES], esr_ohm[ARMS][MODULES], leakage_ohm[ARMS][MODULES];
    double initial_voltage_v[ARMS][MODULES], switch_state[ARMS][MODULES];
    double offset[ARMS][MODULES], signed_offset[ARMS][MODULES];
    double external_reference[ARMS], external_gate[ARMS][MODULES];
} Settings;

typedef struct {
    double v_arm[ARMS], v_group[ARMS][GROUPS], i_arm[ARMS], reference[ARMS];
    double v_out[PHASES], i_out[PHASES], v_grid[PHASES], v_dc;
    double gate[ARMS][MODULES], duty[ARMS][MODULES], v_cap[ARMS][MODULES];
    double i_clamp[ARMS][MODULES];
} Outputs;

typedef struct {
    double voltage_v;
    double clamp_a;     /* into this module from the one below; always 0 in the last module */
    double dead_left_s; /* until the driven switch turns on */
    double latched;     /* the reference that it took at its carrier's last corner */
    double insertion;   /* in a faulty arm: S at this instant, a fraction while no diode conducts */
    bool gate, driven, inserted; /* as commanded, after the driver's delay, and after dead time */
    int edges_in_driver;
    /* Held until the next commands: */
    int fault;
    double carrier_shift, level_share, per_farad, leakage_per_s;
    double reference_shift; /* its gate is on while the arm's sine plus this exceeds its carrier */
    double threshold;       /* the part of that shift, negated, that no latch holds */
    /* Summed over a sample: */
    double gate_steps, clamp_coulomb;
    uint64_t logged_gates; /* bit k is the gate that the logger took k samples ago */
} Module;

/* What one module does during one step. Times are shares of the step. */
enum { MAX_EDGES = 4, MAX_TOGGLES = 2 * MAX_EDGES + 1 }; /* with each dead time's end, and one more */
typedef struct {
    bool starts_inserted;
    int toggles;
    double at[MAX_TOGGLES];
    double share;  /* integral of S */
    double moment; /* integral of S·(τ − 1/2) */
    double slack;  /* the share for which `at` has it bypassed, but a diode could insert it */
} Pattern;

enum { MAX_EDGES_IN_DRIVER = 16 };
typedef struct {
    double current_a;
    double slope_a_per_s; /* over the last step */
    double measured_a;    /* at the last sample: the controller sees this */
    bool faulty;          /* some module does not follow its gate */
    bool open;            /* some module's diodes decide, so they can hold the current at zero */
    double forward;       /* in an open arm: 1 under a positive current, 0 under a negative one */
    Module modules[MODULES];
    double driver_due_s[MODULES][MAX_EDGES_IN_DRIVER]; /* from the start of this step */
    Pattern most[MODULES]; /* in a faulty arm: this step's patterns, were the current positive */
} Arm;

/* What the controller hands to the modulator, once a sample. */
typedef struct {
    bool follows_sine;        /* the modulator adds the sine itself, as it runs */
    bool sets_gates;          /* `gate` applies, and no modulator does */
    bool offsets_are_order;   /* the signed offsets went into `rank`, and shift no reference */
    double reference[ARMS];
    double offset[ARMS][MODULES];
    int rank[ARMS][MODULES];  /* in the order of insertion, from 0 */
    bool gate[ARMS][MODULES];
} Commands;

typedef struct {
    double real, imaginary;
} Phasor;

typedef struct {
    Phasor output[PHASES], circulating[PHASES]; /* the resonant parts of its two current loops */
    double direct_a[PHASES];                    /* each leg's mean circulating current */
    Commands next;                              /* computed, and perhaps not yet applied */
} Controller;

/* How far the start has come, in one sample. */
typedef struct {
    bool blocked;
    double middle;       /* of the references */
    double index_share;  /* of the modulation index */
    double resistor_ohm; /* the pre-charge resistor in each arm, until it is shorted */
} Stage;

typedef struct {
    Settings settings;
    int64_t sample;
    int usual_steps, steps; /* in a sample: with no open arm, and in this one */
    double index;           /* of the sine that the modulator adds */
    double swing[PHASES];   /* that sine, at the end of the last step */
    bool driver_overflowed;
    Stage stage;
    Controller controller;
    Commands commands;
    Arm arms[ARMS];
} Converter;

static double lesser(double a, double b) { return a < b ? a : b; }
static double greater(double a, double b) { return a > b ? a : b; }
static double within(double value, double low, double high) { return lesser(greater(value, low), high); }
static double sign(double value) { return (value > 0) - (value < 0); }
static bool is_on(double flag) { return flag > 0.5; }
static int choice(double number) { return (int)(number + 0.5); }
static int group_start(int g) { return g * MODULES / GROUPS; } /* its first module */
static double sample_start_s(const Converter *c) { return (double)c->sample / c->settings.sample_hz; }

/* The share of arm a that the modulator is told to insert, without the modules' own offsets. */
static double arm_reference(const Converter *c, int a) {
    return c->commands.reference[a] + (a % 2 ? c->swing[a / 2] : -c->swing[a / 2]);
}

#endif
