"""What a user should know about a scenario on this plant, before the first sample."""

from orchestrator.plants.base import Plant
from orchestrator.scenario.design_check import design_warnings
from orchestrator.scenario.model import Scenario


def run_warnings(scenario: Scenario, plant: Plant, *, is_ours: bool) -> list[str]:
    warnings = design_warnings(scenario, our_plant=is_ours)
    sorts = scenario.modulation.kind != "phase-shifted"  # a rig can do that by the estimates
    if scenario.balancer and not plant.takes_inputs:
        why = "without --allow-commands" if plant.live else "from a recording"
        warnings.append(f"the loop is open: the balancer's commands go nowhere {why}")
    elif scenario.balancer and not plant.takes_offsets and not sorts:
        warnings.append(
            "the balancer's commands go nowhere, since rig.commands has estimates and no offsets"
        )
    if plant.takes_estimates and not scenario.protection.enabled:
        warnings.append(
            "protection.enabled is false, so the rig is told to trust estimates even if a sensor "
            "has failed"
        )
    if scenario.events and not plant.takes_events:
        warnings.append(f"[[events]] are not applied to {plant.label}; they serve only for scoring")
    elif late := [each.time_s for each in scenario.events if each.time_s >= scenario.duration_s]:
        warnings.append(f"the run ends before its event at {min(late):g} s")
    return warnings
