/* The arm currents through one step:
 *
 *   L_arm·d(i_u + i_l)/dt = v_dc − v_u − v_l − R_arm·(i_u + i_l)
 *   (L_arm + 2·L_load)·d(i_u − i_l)/dt = v_l − v_u − 2·(v_neutral + v_grid) − (R_arm + 2·R_load)·(i_u − i_l)
 *
 * The link's impedance acts only on what the phases have in common. So they are solved on an ideal
 * link, and their two means are then replaced. */
#ifndef MMC_CURRENTS_H
#define MMC_CURRENTS_H

#include "link.h"
#include "sources.h"

/* An arm's voltage over a step: mean + ohm·i + 12·moment·(τ − 1/2). */
typedef struct {
    double mean_v, moment_v, ohm;
} ArmVoltage;

typedef struct {
    Current arms[ARMS];
    double source_a; /* at the end */
} Currents;

/* The sources at both ends of a step. */
typedef struct {
    Sources start, end;
} Drive;

typedef struct {
    Branch circulating, load;
    /* Only if the link has impedance: */
    Link link;
    Branch link_modes[2], common_load;
} Branches;

/* Amperes for each volt: of a leg's i_u + i_l and i_u − i_l, and of their means over the phases. */
typedef struct {
    double sum, load, common_sum, common_load;
} Admittances;

static double load_loop_ohm(const Settings *s) { return s->arm_resistance_ohm + 2 * s->load_resistance_ohm; }
static double load_loop_h(const Settings *s) { return s->arm_inductance_h + 2 * s->load_inductance_h; }

/* A load current that the phases have in common returns through both poles of the link. */
static double common_loop_ohm(const Settings *s) { return load_loop_ohm(s) + PHASES * s->link_resistance_ohm / 2; }
static double common_loop_h(const Settings *s) { return load_loop_h(s) + PHASES * s->link_inductance_h / 2; }

static void make_branches(Branches *branches, const Settings *s, double resistor_ohm, double step_s) {
    branches->circulating = make_branch(s->arm_resistance_ohm + resistor_ohm, s->arm_inductance_h, step_s);
    branches->load = make_branch(load_loop_ohm(s) + resistor_ohm, load_loop_h(s), step_s);
    if (link_is_ideal(s)) return;
    branches->link = make_link(s, resistor_ohm);
    for (int m = 0; m < branches->link.modes; m++)
        branches->link_modes[m] = make_branch(branches->link.rate_per_s[m], 1, step_s);
    branches->common_load = make_branch(common_loop_ohm(s) + resistor_ohm, common_loop_h(s), step_s);
}

/* Of the currents at a step's end. */
static Admittances step_admittances(const Settings *s, const Branches *branches) {
    double sum = end_amps_per_volt(&branches->circulating), load = end_amps_per_volt(&branches->load);
    if (link_is_ideal(s)) return (Admittances){sum, load, sum, load};
    const Link *link = &branches->link;
    double legs = 0;
    for (int m = 0; m < link->modes; m++) legs += link->a[m] * link->a[m] * end_amps_per_volt(&branches->link_modes[m]);
    return (Admittances){sum, load, 2 * legs / PHASES, end_amps_per_volt(&branches->common_load)};
}

/* Of the currents' slopes, at once. */
static Admittances slope_admittances(const Converter *c) {
    const Settings *s = &c->settings;
    double link_h = fault_sets_voltage(c) ? 0 : PHASES * s->link_inductance_h / 2;
    return (Admittances){1 / s->arm_inductance_h, 1 / load_loop_h(s), 1 / (s->arm_inductance_h + link_h),
                         1 / common_loop_h(s)};
}

/* By how much one more volt in arm `cause` lowers arm a's current. */
static double amps_lost_per_volt(const Settings *s, const Admittances *y, int a, int cause) {
    double same_leg = a / 2 == cause / 2, common_load = star_floats(s) ? 0 : y->common_load;
    double sum = same_leg * y->sum + (y->common_sum - y->sum) / PHASES;
    double load = same_leg * y->load + (common_load - y->load) / PHASES;
    return (sum + (a % 2 == cause % 2 ? load : -load)) / 2;
}

/* What drives each i_u − i_l: v_l − v_u − 2·(v_neutral + v_grid). A floating star point sits where
 * those currents sum to zero. */
static void load_drives(const Settings *s, const double arm_v[ARMS], const double grid_v[PHASES],
                        double drive_v[PHASES]) {
    for (int p = 0; p < PHASES; p++) drive_v[p] = arm_v[2 * p + 1] - arm_v[2 * p] - 2 * grid_v[p];
    double neutral_v = star_floats(s) ? phase_mean(drive_v) : 0;
    for (int p = 0; p < PHASES; p++) drive_v[p] -= neutral_v;
}

/* U of link.h. */
static double legs_voltage(const double arm_v[ARMS]) {
    double sum_v = 0;
    for (int a = 0; a < ARMS; a++) sum_v += arm_v[a];
    return sum_v / PHASES;
}

static double common_load_a(const Converter *c) {
    double sum_a = 0;
    for (int p = 0; p < PHASES; p++) sum_a += c->arms[2 * p].current_a - c->arms[2 * p + 1].current_a;
    return sum_a / PHASES;
}

static void replace_mean(Current currents[PHASES], Current mean) {
    for (int p = 0; p < PHASES; p++) mean.mean_a -= currents[p].mean_a / PHASES, mean.end_a -= currents[p].end_a / PHASES;
    for (int p = 0; p < PHASES; p++) currents[p].mean_a += mean.mean_a, currents[p].end_a += mean.end_a;
}

/* Each pair of voltages below is a mean over the step, and a moment. */
static void step_currents(const Converter *c, const Branches *branches, const Drive *drive,
                          const ArmVoltage voltages[ARMS], Currents *currents) {
    const Settings *s = &c->settings;
    const Sources *from = &drive->start, *to = &drive->end;
    double link_v[2] = {(from->link_v + to->link_v) / 2, (to->link_v - from->link_v) / 12};
    double grid_v[2][PHASES], arm_v[2][ARMS], drive_v[2][PHASES];
    for (int p = 0; p < PHASES; p++)
        grid_v[0][p] = (from->grid_v[p] + to->grid_v[p]) / 2, grid_v[1][p] = (to->grid_v[p] - from->grid_v[p]) / 12;
    for (int a = 0; a < ARMS; a++) currents->arms[a].mean_a = c->arms[a].current_a, arm_v[1][a] = voltages[a].moment_v;
    load_drives(s, arm_v[1], grid_v[1], drive_v[1]);
    currents->source_a = 0;
    /* The modules' own small resistance needs the mean current: predict it, then correct. */
    for (int pass = 0; pass < 2; pass++) {
        Current sum[PHASES], load[PHASES];
        for (int a = 0; a < ARMS; a++) arm_v[0][a] = voltages[a].mean_v + voltages[a].ohm * currents->arms[a].mean_a;
        load_drives(s, arm_v[0], grid_v[0], drive_v[0]);
        for (int p = 0; p < PHASES; p++) {
            int u = 2 * p, l = u + 1;
            double upper_a = c->arms[u].current_a, lower_a = c->arms[l].current_a;
            sum[p] = respond(&branches->circulating, upper_a + lower_a, link_v[0] - arm_v[0][u] - arm_v[0][l],
                             link_v[1] - arm_v[1][u] - arm_v[1][l]);
            load[p] = respond(&branches->load, upper_a - lower_a, drive_v[0][p], drive_v[1][p]);
        }
        if (!link_is_ideal(s)) {
            double legs_v[2] = {legs_voltage(arm_v[0]), legs_voltage(arm_v[1])};
            Current legs = step_link(c, &branches->link, branches->link_modes, legs_v, link_v, &currents->source_a);
            replace_mean(sum, (Current){2 * legs.mean_a / PHASES, 2 * legs.end_a / PHASES});
            replace_mean(load, respond(&branches->common_load, common_load_a(c), phase_mean(drive_v[0]),
                                       phase_mean(drive_v[1])));
        }
        for (int p = 0; p < PHASES; p++) {
            currents->arms[2 * p] = (Current){(sum[p].mean_a + load[p].mean_a) / 2, (sum[p].end_a + load[p].end_a) / 2};
            currents->arms[2 * p + 1] = (Current){(sum[p].mean_a - load[p].mean_a) / 2, (sum[p].end_a - load[p].end_a) / 2};
        }
    }
}

/* d(i_u − i_l)/dt of each phase at this instant. */
static void load_slopes(const Converter *c, const double arm_v[ARMS], const double grid_v[PHASES],
                        double a_per_s[PHASES]) {
    const Settings *s = &c->settings;
    double drive_v[PHASES], resistor_ohm = c->stage.resistor_ohm;
    load_drives(s, arm_v, grid_v, drive_v);
    for (int p = 0; p < PHASES; p++) {
        double load_a = c->arms[2 * p].current_a - c->arms[2 * p + 1].current_a;
        a_per_s[p] = (drive_v[p] - (load_loop_ohm(s) + resistor_ohm) * load_a) / load_loop_h(s);
    }
    if (link_is_ideal(s)) return;
    double common_v = phase_mean(drive_v) - (common_loop_ohm(s) + resistor_ohm) * common_load_a(c);
    double change = common_v / common_loop_h(s) - phase_mean(a_per_s);
    for (int p = 0; p < PHASES; p++) a_per_s[p] += change;
}

#endif
