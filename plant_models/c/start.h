/* The start from empty capacitors: blocked, then charging, then a rising index. */
#ifndef MMC_START_H
#define MMC_START_H

#include "types.h"

static Stage stage_at(const Settings *s, double time_s) {
    Stage stage = {is_on(s->blocked) || time_s < s->start_blocked_s, s->link_ratio / 2, 1, 0};
    if (s->start_blocked_s == 0) return stage;
    double charged_s = s->start_blocked_s + s->start_charging_s;
    /* The modules' voltage goes as 1/middle, so it rises at an even pace. */
    stage.middle = 1 / (1 + (1 / stage.middle - 1) * within((time_s - s->start_blocked_s) / s->start_charging_s, 0, 1));
    stage.index_share = within((time_s - charged_s) / s->start_ramp_s, 0, 1);
    stage.resistor_ohm = time_s < charged_s ? s->start_resistor_ohm : 0;
    return stage;
}

#endif
