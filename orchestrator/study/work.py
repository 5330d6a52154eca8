"""What a worker process does with a task."""

import pkgutil
import tempfile
from typing import Any

_WORK = {
    "sweep": "orchestrator.study.case:case_figures",
    "reproduce": "orchestrator.study.paper.trials:trial_figures",
    "compare": "orchestrator.study.comparison.scoring:method_figures",
}


def do_work(study: str = "sweep", folder: str | None = None, **arguments: object) -> Any:  # noqa: ANN401
    """Temporary files go to `folder`, which the parent clears even after a crash."""
    if folder is not None:
        tempfile.tempdir = folder
    return pkgutil.resolve_name(_WORK[study])(**arguments)
