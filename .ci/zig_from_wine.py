"""Stands in for the package ziglang under Wine 8, where Zig does not run. It calls Linux's Zig."""

import contextlib
import os
import subprocess
import sys
import time
from pathlib import Path

words = [word.replace("Z:\\", "/").replace("\\", "/") for word in sys.argv[1:]]
if "-target" not in words:
    words += ["-target", "x86_64-windows-gnu"]
Path("zig.words").write_bytes("\0".join(words).encode())
script = 'TMPDIR=. xargs -0 "$0" <zig.words >zig.said 2>&1; echo $? >zig.end; mv zig.end zig.status'
with contextlib.suppress(OSError):  # Wine starts a Linux program, but gives no handle to wait on
    subprocess.Popen(["Z:\\bin\\sh", "-c", script, os.environ["LINUX_ZIG"]])
while not Path("zig.status").exists():
    time.sleep(0.2)
sys.stderr.buffer.write(Path("zig.said").read_bytes())
sys.exit(int(Path("zig.status").read_text()))
