"""From LLVM's text to PTX, the assembly language that NVIDIA's driver compiles for its card."""

import functools
import os
import pathlib
import re
import sys
from typing import Any

from ..scalar import Unsupported

#: PTX for this compute capability runs on every later card too.
CAPABILITY = 80
#: Every driver of CUDA 12 reads this version of PTX.
VERSION = 78


@functools.cache
def _llvm() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    return llvm


@functools.cache
def libdevice() -> bytes:
    """NVIDIA's mathematical functions, as LLVM bitcode. XLA needs them too, so a GPU has them."""
    toolkit = os.environ.get("CUDA_HOME", "/usr/local/cuda")
    wheels = (folder for path in sys.path for folder in pathlib.Path(path).glob("nvidia/*"))
    for folder in (*map(str, wheels), toolkit, sys.prefix):
        if (path := pathlib.Path(folder, "nvvm/libdevice/libdevice.10.bc")).exists():
            return path.read_bytes()
    raise Unsupported("it needs CUDA's libdevice, which is in no wheel, and not under CUDA_HOME")


def compile_ptx(text: str, capability: int = CAPABILITY) -> str:
    """The PTX of a module. What it calls in the C library comes from libdevice."""
    llvm = _llvm()
    target = llvm.Target.from_triple("nvptx64-nvidia-cuda")
    machine = target.create_target_machine(f"sm_{capability}", f"+ptx{VERSION}", opt=2)
    functions = re.findall(r"^declare \w+ @(\w+)\(", text, re.MULTILINE)
    for name in functions:
        text = text.replace(f"@{name}(", f"@__nv_{name}(")

    def for_target(module: Any) -> Any:
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        return module

    with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        for_target(module).verify()
        if functions:
            library = for_target(llvm.parse_bitcode(libdevice(), context))
            names = [f.name for f in library.functions if not f.is_declaration]
            module.link_in(library)
            for name in names:
                module.get_function(name).linkage = "internal"
        # These passes find the alignment that lets neighbouring loads and stores become one.
        options = llvm.create_pipeline_tuning_options(speed_level=1)
        options.loop_unrolling = False
        with (
            llvm.create_pass_builder(machine, options) as passes,
            passes.getModulePassManager() as manager,
        ):
            manager.run(module, passes)
        ptx = machine.emit_assembly(module)
    # The driver would only say so at the first run, when it is too late to use XLA.
    if missing := re.findall(r"\.extern \.func [^;]*?(\w+)\s*\([^()]*\)\s*;", ptx):
        raise Unsupported(f"libdevice has no {', '.join(missing)}")
    return ptx
