"""Print the second table of docs/validation.md: the plant against tests/rig_trace.py.

    python -m benchmarks.plant_against_rig [CASE]...

Each case of tests/rig_cases runs for a second, without noise, and takes a few seconds.
"""

import argparse

from tests.plant_models.rig_cases import compare, noise_free
from tests.rig_recordings import CASES

_USUAL = (
    *("baseline", "baseline-prototype", "m-noclamp-as-is", "m-ripple-300", "m-no-load"),
    *("c-digital", "c-regular-half", "c-third", "c-order-interleaved", "s-driver-3us"),
    *("s-lv25", "s-iso-200khz", "s-sinc3", "s-ringing", "s-delay-100us", "x-good-bench"),
    *("m-open-upper", "m-open-lower", "m-shorted", "m-bypassed", "m-trip", "m-precharge"),
    *("c-ccsc", "c-grid-steps"),
)


def row(name: str) -> str:
    apart = compare(*noise_free(name, 1.0))
    what = (CASES / f"{name}.toml").read_text("utf-8").partition("\n")[0].removeprefix("# ")
    return f"| `{name}` | {what} | {apart.capacitors_pct:.3f} | {apart.arm_voltage_pct:.2f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description="Compare the plant with a separate simulator.")
    parser.add_argument("names", nargs="*", metavar="CASE", default=_USUAL)
    names = parser.parse_args().names
    if unknown := [name for name in names if not (CASES / f"{name}.toml").is_file()]:
        parser.error(f"{CASES} has no case {unknown[0]}")
    print("| Case | What it is | Capacitors (%) | Arm voltages (%) |\n|---|---|--:|--:|")
    for name in names:
        print(row(name), flush=True)


if __name__ == "__main__":
    main()
