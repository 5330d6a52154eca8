/* The switched model's data. It holds no pointer, so a plain copy saves or restores it.
 *
 * The including file defines PHASES, FULL_BRIDGE, and each arm's MODULES and GROUPS, its voltage
 * sensors. Arms 2p and 2p + 1 are phase p's upper and lower arm. Module 0 is the top one, and
 * clamp j joins modules j + 1 and j.
 *
 * A full bridge is two half bridges on one capacitor. Module j's left one is the arm's half
 * bridge j, and its right one is MODULES + j. The arm's current passes that one backwards. */
#ifndef MMC_TYPES_H
#define MMC_TYPES_H

#include <math.h>
#include <stdbool.h>
#include <stdint.h>

#define ARMS (2 * PHASES)
#define SIDES (1 + FULL_BRIDGE)
#define HALVES (SIDES * MODULES)
#define TWO_PI 6.283185307179586

/* The choices that settings hold as numbers, in the order of their lists in Python. */
enum { PHASE_SHIFTED, LEVEL_SHIFTED, NEAREST_LEVEL, HELD };
enum { MIRRORED, SAME, REVERSED, INTERLEAVED, FALLING };
enum { NO_LATCH, EACH_PERIOD, EACH_HALF_PERIOD };
enum { ACROSS_MODULES, ACROSS_ARM };
enum { HEALTHY, UPPER_OPEN, LOWER_OPEN, SHORTED, BYPASSED, RIGHT_UPPER_OPEN, RIGHT_LOWER_OPEN, BLOCKED };

typedef struct {
    double tail_share, tail_s, ringing_share, ringing_hz, ringing_decay_s;
    double time_constant_s, first_order_hz, second_order_hz, average_s, average_order, delay_s;
    double full_scale, bow_share, gain, lowest, highest, bits;
} SensorSettings;

enum { SCHEDULE_POINTS = 16 };
typedef struct {
    double points, time_s[SCHEDULE_POINTS], value[SCHEDULE_POINTS];
} Schedule;

/* Each member is one of the FMU's variables; fmus/variables.py describes them. */
typedef struct {
    double sample_hz, dc_link_v, ripple_share, ripple_hz, link_resistance_ohm, link_inductance_h, dc_fault_ohm;
    double module_v, link_ratio, rated_capacitance_f;
    double switch_resistance_ohm, junction_drop_v, diode_excess_v, dead_time_s, driver_delay_s;
    double arm_inductance_h, arm_resistance_ohm;
    double clamps, clamp_inductance_h, clamp_resistance_ohm, clamp_drop_v;
    double kind, carrier_order, latch, digital, latency_samples, third_harmonic;
    double carrier_hz, output_hz, phase_deg, index, level_adjustment, level_follows_current;
    double load_resistance_ohm, load_inductance_h, neutral_floats;
    double grid_peak_v, grid_fifth_harmonic, grid_bandwidth_hz, active_a, reactive_a;
    double grid_share[PHASES], grid_hz, grid_phase_deg, use_external_grid, external_v_grid[PHASES];
    double current_control, current_limit_a, support_gain, pll_hz, energy_hz, trip_a, restart_s;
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
    double external_reference[ARMS], external_level[ARMS][MODULES];
} Settings;

typedef struct {
    double v_arm[ARMS], v_group[ARMS][GROUPS], i_arm[ARMS], reference[ARMS];
    double v_out[PHASES], i_out[PHASES], v_grid[PHASES], v_dc, i_dc, is_blocked;
    double level[ARMS][MODULES], duty[ARMS][MODULES], v_cap[ARMS][MODULES];
    double i_clamp[ARMS][MODULES];
} Outputs;

typedef struct {
    double voltage_v;
    double clamp_a;       /* into this module from the one below; always 0 in the last module */
    double clamp_coulomb; /* summed over a sample */
    double level_share, per_farad, leakage_per_s;
} Module;

/* Two switches and their gate. It is inserted while its terminal is on the capacitor's plus. */
typedef struct {
    double dead_left_s; /* until the driven switch turns on */
    double latched;     /* the reference that it took at its carrier's last corner */
    double insertion;   /* in a faulty arm: S at this instant, a fraction while no diode conducts */
    bool gate, driven, inserted; /* as commanded, after the driver's delay, and after dead time */
    int edges_in_driver;
    /* Held until the next commands: */
    int fault;
    double carrier_shift;
    double reference_shift; /* its gate is on while the arm's sine plus this exceeds its carrier */
    double threshold;       /* the part of that shift, negated, that no latch holds */
    double gate_steps;      /* summed over a sample */
    uint64_t logged_gates; /* bit k is the gate that the logger took k samples ago */
} HalfBridge;

/* What one half bridge does during one step. Times are shares of the step. */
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
    HalfBridge halves[HALVES];
    double driver_due_s[HALVES][MAX_EDGES_IN_DRIVER]; /* from the start of this step */
    Pattern most[HALVES]; /* in a faulty arm: this step's patterns, were the current positive */
} Arm;

/* What the controller hands to the modulator, once a sample. */
typedef struct {
    bool follows_sine;        /* the modulator adds the sine itself, as it runs */
    bool sets_gates;          /* `level` applies, and no modulator does */
    bool offsets_are_order;   /* the signed offsets went into `rank`, and shift no reference */
    double reference[ARMS];
    double offset[ARMS][MODULES];
    int rank[ARMS][MODULES];  /* in the order of insertion, from 0 */
    signed char level[ARMS][MODULES];
} Commands;

typedef struct {
    double real, imaginary;
} Phasor;

/* What the controller knows of the grid. A phase's voltage is the imaginary part of its phasors. */
typedef struct {
    Phasor fundamental[PHASES], fifth[PHASES];
    double residual_v[PHASES]; /* what those do not yet explain */
    double positive_v;         /* the peak of the positive sequence */
    double lead_rad, slip_hz;  /* of that sequence, against a sine of `output_hz` */
    Phasor angle;              /* phase a's, of length 1 */
} Pll;

/* A signal as its mean and its ripple, at once and twice the output frequency. */
typedef struct {
    double mean;
    Phasor first, second;
} Rippling;

typedef struct {
    Rippling module_v[ARMS], power_w[PHASES], output_v_squared[PHASES];
    double arm_v[ARMS];      /* the sum of its modules' voltages */
    double integral_v[ARMS]; /* of its modules' shortfall */
    double link_v;           /* smoothed */
} EnergyControl;

typedef struct {
    Pll pll;
    EnergyControl energy;
    Phasor output[PHASES], circulating[PHASES]; /* the resonant parts of its two current loops */
    double direct_a[PHASES];                    /* each leg's mean circulating current */
    Commands next;                              /* computed, and perhaps not yet applied */
} Controller;

/* The protection against over-current. */
typedef struct {
    bool tripped;
    double calm_s;     /* for how long all has been well since */
    double recovery_s; /* until the grid's current is back in full */
} Trip;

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
    double grid_hz, grid_turns; /* the grid's phase a is at grid_hz·t + grid_turns */
    double source_a;            /* out of the link's source, if the link has impedance */
    double measured_dc_v, measured_grid_v[PHASES]; /* at the last sample */
    bool driver_overflowed;
    Trip trip;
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
static int polarity(int half) { return FULL_BRIDGE && half >= MODULES ? -1 : 1; }
static int group_start(int g) { return g * MODULES / GROUPS; } /* its first module */
static double sample_start_s(const Converter *c) { return (double)c->sample / c->settings.sample_hz; }

static double rated_link_v(const Settings *s) { return s->link_ratio * MODULES * s->module_v; }
static bool star_floats(const Settings *s) { return PHASES > 1 && s->neutral_floats != 0; }

/* A module's level from a member of its half bridges, or of their patterns: left less right. */
#define LEVEL(halves, j, member) ((halves)[j].member - (FULL_BRIDGE ? (halves)[HALVES - MODULES + (j)].member : 0))

static double phase_mean(const double values[PHASES]) {
    double sum = 0;
    for (int p = 0; p < PHASES; p++) sum += values[p];
    return sum / PHASES;
}

/* The share of arm a that the modulator is told to insert, without the modules' own offsets. */
static double arm_reference(const Converter *c, int a) {
    return c->commands.reference[a] + (a % 2 ? c->swing[a / 2] : -c->swing[a / 2]);
}

#endif
