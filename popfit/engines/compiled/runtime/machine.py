"""LLVM text to object code for this processor, and object code to functions in this process."""

from __future__ import annotations

import ctypes
import functools
import hashlib
import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm

# The loader needs a writable page for the addresses of outside functions, and reserves one only if there are data.
_ROOM = "\n@popfit_room = global i64 1"


@functools.cache
def processor() -> tuple[str, str, str, str]:
    """All that the machine code depends on, outside popfit."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # some systems cannot be asked
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features, llvmlite.__version__


def register_lanes() -> int:
    """The float64 values in a vector register. Registers of 2 are used in pairs, and count as one."""
    return 8 if "+avx512f" in processor()[2].split(",") else 4


def _keeps_constants_near() -> bool:
    """Then one instruction reaches them, not two. It needs all sections in one allocation, by llvmlite's manager."""
    return processor()[0].startswith("x86_64") and "linux" in processor()[0]


def _target() -> Any:
    triple, name, features, _ = processor()
    near = {"reloc": "pic", "codemodel": "small"} if _keeps_constants_near() else {}
    return llvm.Target.from_triple(triple).create_target_machine(cpu=name, features=features, opt=2, jit=True, **near)


def assemble(text: str) -> bytes:
    """The object code of a module. POPFIT_DUMP names a folder for its text and its assembly."""
    target, module = _target(), llvm.parse_assembly(text + _ROOM)
    module.triple, module.data_layout = target.triple, str(target.target_data)
    module.verify()
    tuning = llvm.create_pipeline_tuning_options(speed_level=1)
    tuning.loop_unrolling = False
    builder = llvm.create_pass_builder(target, tuning)
    builder.getModulePassManager().run(module, builder)
    if folder := os.environ.get("POPFIT_DUMP"):
        stem = Path(folder) / hashlib.sha256(text.encode()).hexdigest()[:12]
        stem.parent.mkdir(parents=True, exist_ok=True)
        stem.with_suffix(".ll").write_text(text, encoding="utf-8")
        stem.with_suffix(".s").write_text(target.emit_assembly(module.clone()), encoding="utf-8")
    return bytes(target.emit_object(module))


def _provide_stack_probe() -> None:
    """On Windows, a function whose frame is larger than a page calls the system's __chkstk to touch each in turn."""
    if sys.platform == "win32":
        llvm.add_symbol("__chkstk", ctypes.cast(ctypes.WinDLL("ntdll")["__chkstk"], ctypes.c_void_p).value)


class Loaded:
    """Object code in memory. Its addresses hold for as long as this object lives."""

    def __init__(self, code: bytes) -> None:
        _provide_stack_probe()
        manager = _keeps_constants_near() or None  # None is the platform's default
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target(), use_lmm=manager)
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        self._address = functools.cache(self._engine.get_function_address)  # a look-up outlasts many a call

    def __getitem__(self, function: str) -> int:
        return int(self._address(function))


def share(loaded: Loaded, functions: Iterable[str]) -> None:
    """Let code that is loaded later call these functions."""
    for function in functions:
        llvm.add_symbol(function, loaded[function])
