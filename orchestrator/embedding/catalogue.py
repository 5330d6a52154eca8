"""What a node may run, with the files among it. A node knows no FMU, so it is handed classes."""

import hashlib
import os
from collections.abc import Iterable
from pathlib import Path

from estimator_node.job import Catalogue
from estimator_node.plugins import is_file_name
from plant_models.errors import InputError


def catalogue_naming(estimators: Iterable[str], controllers: Iterable[str]) -> Catalogue:
    """As `Catalogue.naming`. The names are the operator's, and must never come from a message.

    A file is offered under its name as given and, for runs on other hosts, without its folder.
    """
    estimators = list(estimators)
    catalogue = Catalogue.naming([n for n in estimators if not is_file_name(n)], controllers)
    files = list(dict.fromkeys(filter(is_file_name, estimators)))
    short_names = [Path(name).name for name in files]
    for name, short in zip(files, short_names, strict=True):
        from orchestrator.embedding.file_estimator import FileEstimator

        if not os.path.isfile(name):  # noqa: PTH113  (it never raises)
            raise InputError(f"estimator {name!r}: no such file")
        for label in {name, short} if short_names.count(short) == 1 else {name}:
            own = {"path": Path(name).absolute(), "label": label}
            catalogue.estimators.offer(label, type("FileEstimator", (FileEstimator,), own))
    return catalogue


def estimator_files_digest(names: Iterable[str]) -> str:
    """So that a sweep is never resumed with an estimator that has been edited since."""
    from orchestrator.embedding.c_file import read_with_includes

    digest = hashlib.sha256()
    for name in filter(os.path.isfile, names):  # on a cluster, only the workers need have them
        if name.lower().endswith(".c"):
            digest.update(b"".join(read_with_includes(Path(name), name).values()))
        else:
            with Path(name).open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()
