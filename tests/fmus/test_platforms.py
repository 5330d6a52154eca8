"""Where each platform's binary goes in an FMU."""

import struct

from fmus.platforms import PLATFORMS, binary_members, built_for, unreachable

INTEL_MAC = struct.pack("<III", 0xFEEDFACF, 0x01000007, 3) + b"intel"
ARM_MAC = struct.pack("<III", 0xFEEDFACF, 0x0100000C, 0) + b"arm"


def members(fmi, **libraries):
    named = {PLATFORMS["-".join(name.rsplit("_", 1))]: each for name, each in libraries.items()}
    return binary_members(named, fmi, "m")


def test_fmi_2s_arm_binaries_are_also_where_fmpy_looks():
    assert members(2, aarch64_linux=b"arm", aarch64_darwin=ARM_MAC) == {
        "binaries/aarch64-linux/m.so": b"arm",
        "binaries/linux64/m.so": b"arm",
        "binaries/aarch64-darwin/m.dylib": ARM_MAC,
        "binaries/darwin64/m.dylib": ARM_MAC,
    }
    assert list(members(3, aarch64_linux=b"arm")) == ["binaries/aarch64-linux/m.so"]


def test_x86_keeps_linux64_and_the_user_is_told():
    assert members(2, aarch64_linux=b"arm", x86_64_linux=b"x86")["binaries/linux64/m.so"] == b"x86"
    assert members(2, x86_64_linux=b"x86", aarch64_linux=b"arm")["binaries/linux64/m.so"] == b"x86"
    assert "--fmi 3" in unreachable(["all"], 2)[0]
    assert unreachable(["all"], 3) == unreachable(["x86_64-windows"], 2) == []


def test_both_macs_share_one_universal_file():
    file = members(2, x86_64_darwin=INTEL_MAC, aarch64_darwin=ARM_MAC)["binaries/darwin64/m.dylib"]
    assert file[:8] == bytes.fromhex("cafebabe00000002")
    for entry, library in zip(
        struct.iter_unpack(">5I", file[8:48]), (INTEL_MAC, ARM_MAC), strict=True
    ):
        processor, _, start, size, alignment_bits = entry
        assert file[start : start + size] == library
        assert (processor.to_bytes(4, "little"), start % 2**alignment_bits) == (library[4:8], 0)


def test_a_macs_binary_names_its_processor_unless_it_is_universal(tmp_path):
    both = members(2, x86_64_darwin=INTEL_MAC, aarch64_darwin=ARM_MAC)["binaries/darwin64/m.dylib"]
    for library, name in ((INTEL_MAC, "x86_64-darwin"), (ARM_MAC, "aarch64-darwin"), (both, None)):
        (tmp_path / "m.dylib").write_bytes(library)
        assert built_for(tmp_path / "m.dylib") == name
