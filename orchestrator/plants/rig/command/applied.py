"""Add to a rig's samples the balancer's inputs that acted on them, which the estimator needs."""

from dataclasses import replace
from typing import Any

import numpy as np

from orchestrator.plants.channels import Table
from orchestrator.plants.rig.command.sender import CommandSender
from orchestrator.signals import Block, blanked, lost_rows


class AppliedInputs:
    """What the rig itself reports is best, then the command that it echoes, then the last sent."""

    def __init__(self, sender: CommandSender | None, level_adjustment: float) -> None:
        self._sender = sender if sender and sender.frame.has("signed_offset") else None
        self._level = level_adjustment
        self.notes: dict[str, None] = {}

    def added_to(self, block: Block, echoes: Table | None, arrivals_s: Table) -> Block:
        reported = block.arrays()
        signals: dict[str, Any] = {
            "signed_offset": np.zeros(block.gates.shape, np.float32),
            "level_adjustment": np.full(len(block), self._level, np.float32),
        }
        if sender := self._sender:
            echoes = None if sender.frame.number_place is None else echoes
            if echoes is None and block.signed_offset is None:
                self._note(
                    "it echoes no `command` number, so each command is taken to act from the "
                    "moment it was sent; estimates suffer by the true delay"
                )
            values = sender.in_force(echoes, arrivals_s)
            for name, each in signals.items():
                places = np.reshape(sender.frame.places_of(name), each.shape[1:])
                np.copyto(each, values[:, places], where=places >= 0)
                if name in reported and sender.frame.is_scaled(name):
                    del reported[name]
                    self._note(
                        f"the {name} that it reports is not used: its commands are scaled in "
                        "[channels], so the report's unit is not known"
                    )
        lost = lost_rows(block)
        signals = {name: reported.get(name, blanked(each, lost)) for name, each in signals.items()}
        return replace(block, **signals)

    def _note(self, text: str) -> None:
        self.notes[text] = None
