"""What the arrays of `SAMPLES` and `ESTIMATES` must look like."""

from estimator_node.protocol.frames import Arrays, MalformedError
from estimator_node.settings import JobSettings

ESTIMATE_DTYPES = {"voltage_v": "<f8", "std_v": "<f4", "capacitance_f": "<f4"}
COMMANDS = "commands"
REQUIRED_SIGNALS = ("v_arm", "i_arm", "gates")


def estimate_key(place: int, quantity: str) -> str:
    """The array's name for the estimator at `place`, counted from 0."""
    return f"estimates/{place}/{quantity}"


class SamplesCheck:
    """Refuses arrays that an estimator could not safely index."""

    def __init__(self, job: JobSettings) -> None:
        arm, module = (len(job.arms),), (len(job.arms), job.converter.modules)
        self._most = job.max_block_samples
        self._expected = {
            "v_arm": ("f", arm),
            "i_arm": ("f", arm),
            "gates": ("i", module),
            "duty": ("f", module),
            "signed_offset": ("f", module),
            "level_adjustment": ("f", ()),
        }

    def __call__(self, arrays: Arrays) -> None:
        if not set(REQUIRED_SIGNALS) <= arrays.keys() <= self._expected.keys():
            raise MalformedError("a signal is missing or unknown")
        rows = arrays["v_arm"].shape[:1]
        if not (rows and 1 <= rows[0] <= self._most):
            raise MalformedError(f"a block holds from 1 to {self._most} samples")
        for name, array in arrays.items():
            kind, shape = self._expected[name]
            if array.dtype.kind != kind or array.shape != rows + shape:
                raise MalformedError(f"{name} has the wrong type or shape")
        if arrays["gates"].itemsize != 1 or arrays["gates"].tobytes().translate(None, b"\0\1\xff"):
            raise MalformedError("a gate is not 0, 1 or −1")
