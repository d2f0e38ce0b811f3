"""Compile the eBPF program while the wheel is built, so that users need no compiler."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import ziglang
from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class CompileBpf(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        source = Path(self.root, "frmd", "dataplane", "bpf")
        headers = Path(ziglang.__file__).parent / "lib" / "libc" / "include"
        # The kernel's asm/ headers are per architecture; what we use is the same in all of them.
        includes = [headers / "any-linux-any", headers / "x86-linux-any"]
        with tempfile.TemporaryDirectory() as cache:
            subprocess.run(
                [
                    *(sys.executable, "-m", "ziglang", "cc", "-target", "bpfel-freestanding"),
                    *("-mcpu=v3", "-O2", "-g", "-Wall", "-Werror", "-fno-sanitize=undefined"),
                    f"-ffile-prefix-map={self.root}=.",
                    *(f"-isystem{path}" for path in includes),
                    *("-c", source / "forward.c", "-o", source / "forward.bpf.o"),
                ],
                env=os.environ | {"ZIG_GLOBAL_CACHE_DIR": cache, "ZIG_LOCAL_CACHE_DIR": cache},
                check=True,
            )
