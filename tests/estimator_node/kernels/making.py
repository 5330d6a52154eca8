"""Kernels from text, as a user's file would hold them."""

import importlib.util
import textwrap

HEAD = "import math\nimport numpy as np\nfrom estimator_node.kernels import kernel\n"
HEAD_LINES = HEAD.count("\n")


def module_of(folder, text, name="made"):
    path = folder / f"{name}.py"
    path.write_text(HEAD + textwrap.dedent(text).lstrip("\n"))
    spec = importlib.util.spec_from_file_location(name, path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module
