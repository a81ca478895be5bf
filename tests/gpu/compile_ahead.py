"""Compiles every Triton kernel for one GPU, with the arguments that the ops really pass, and prints a JSON report.

It runs in a process of its own, as Triton cannot both interpret and compile in one.
"""

import importlib
import json
import pkgutil
import re
import subprocess
import sys
import tempfile

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from triton.runtime.jit import JITFunction, mangle_type

from dltmle import ops
from dltmle.ops import _triton
from dltmle.ops._dispatch import interpreted
from dltmle.ops._selfcheck import every_kernel

TARGET = {"sm_80": ("cuda", 80, 32), "sm_90": ("cuda", 90, 32), "gfx942": ("hip", "gfx942", 64)}[sys.argv[1]]
spilled = {}


def spills(compiled):
    if "amdgcn" in compiled.asm:
        return int(re.search(r"\.vgpr_spill_count:\s*(\d+)", compiled.asm["amdgcn"])[1])
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(compiled.asm["cubin"])
        file.flush()
        usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True)
    return sum(int(re.search(rf"{kind}:(\d+)", usage)[1]) for kind in ("STACK", "LOCAL"))


def compile_instead(kernel, *arguments, num_warps, **_):
    pairs = list(zip(kernel.params, arguments, strict=True))
    signature = {p.name: "constexpr" if p.is_constexpr else mangle_type(value) for p, value in pairs}
    source = ASTSource(kernel, signature, {p.name: value for p, value in pairs if p.is_constexpr})
    compiled = triton.compile(source, target=GPUTarget(*TARGET), options={"num_warps": num_warps})
    name = f"{kernel.fn.__module__}.{kernel.fn.__name__}"
    spilled[name] = max(spilled.get(name, 0), spills(compiled))
    if name.endswith("describe_kernel"):  # nothing runs, so its table must be made to pass the op's own check
        arguments[2].copy_(torch.tensor([0, 0, 24, 0]))


JITFunction.run = compile_instead
with interpreted():
    every_kernel(ops, "cpu")
    every_kernel(ops, "cpu", width=24, heads=2, dropout=0.0, dtype=torch.bfloat16)
    default_sizes = dict(spilled)
    q = torch.zeros(24, 1, 64, dtype=torch.float16, requires_grad=True)
    ops.attention(q, q, q, torch.tensor([0, 24])).sum().backward()

modules = [
    importlib.import_module(f"{_triton.__name__}.{found.name}") for found in pkgutil.iter_modules(_triton.__path__)
]
defined = [f"{module.__name__}.{name}" for module in modules for name in vars(module) if name.endswith("_kernel")]
print(json.dumps({"defined": defined, "spilled": default_sizes}))
