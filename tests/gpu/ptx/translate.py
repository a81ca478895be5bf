"""Turns the PTX that nvcc made of a .cu file into C++, which the emulator then runs in place of that file's kernels.

    translate.py cuda/step.cu step.ptx step.cpp

Each instruction becomes one statement, so the host rounds, fuses and addresses memory as nvcc chose to. Only the
instructions that our kernels compile to are known, and any other is an error.
"""

import re
import sys
from pathlib import Path

# The value of an instruction, by its name without its type T. {0}, {1} and so on are its operands, read as T.
VALUES = {
    "mov": "{0}",
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "neg": "-{0}",
    "abs": "std::abs({0})",
    "min": "least({0}, {1})",
    "max": "greatest({0}, {1})",
    "mul.lo": "{0} * {1}",
    "mad.lo": "{0} * {1} + {2}",
    "mul.hi": "wide({0}) * wide({1}) >> 8 * sizeof({T})",
    "div": "quotient({0}, {1})",
    "rem": "{0} - quotient({0}, {1}) * {1}",
    "and": "{0} & {1}",
    "or": "{0} | {1}",
    "xor": "{0} ^ {1}",
    "not": "inverse({0})",
    "bfe": "extract_bits({0}, {1}, {2})",
    "bfi": "insert_bits({0}, {1}, {2}, {3})",
    "prmt": "permute_bytes({0}, {1}, {2})",
    "add.rn": "{0} + {1}",
    "sub.rn": "{0} - {1}",
    "mul.rn": "{0} * {1}",
    "div.rn": "{0} / {1}",
    "rcp.rn": "1 / {0}",
    "sqrt.rn": "std::sqrt({0})",
    "fma.rn": "std::fma({0}, {1}, {2})",
    "fma.rm": "rounded_fma(FE_DOWNWARD, {0}, {1}, {2})",
    "add.rz": "rounded_fma(FE_TOWARDZERO, {0}, 1, {1})",
    "ex2.approx": "std::exp2({0})",
    "ex2.approx.ftz": "flushed(std::exp2(flushed({0})))",
    "cvta.shared": "from_shared({0})",
    "cvta.to.shared": "to_shared({0})",
    "cvta.to.global": "{0}",
}
# These give something other than a T.
OTHER_VALUES = {
    "mul.wide": "wide({0}) * wide({1})",
    "setp.eq": "{0} == {1}",
    "setp.ne": "{0} < {1} || {0} > {1}",  # which NaN is not
    "setp.lt": "{0} < {1}",
    "setp.le": "{0} <= {1}",
    "setp.gt": "{0} > {1}",
    "setp.ge": "{0} >= {1}",
}
CONVERSIONS = {
    "cvt": "static_cast<{}>",
    "cvt.rn": "static_cast<{}>",
    "cvt.rzi": "truncated<{}>",
    "cvt.sat": "saturated<{}>",
}
STATEMENTS = {
    "ret": "return;",
    "bra": "goto {0};",
    "bra.uni": "goto {0};",
    "bar.sync": "__syncthreads();",
    "membar.gl": "__threadfence();",
    "nanosleep.u32": "__nanosleep({0});",
    "atom.add.u64": "{0} = __atomic_fetch_add(reinterpret_cast<u64*>(in_generic({1}, 8)), {2}, __ATOMIC_ACQ_REL);",
    "atom.or.b64": "{0} = __atomic_fetch_or(reinterpret_cast<u64*>(in_generic({1}, 8)), {2}, __ATOMIC_ACQ_REL);",
    "cp.async.cg.shared.global": "__pipeline_memcpy_async(in_shared({0}, {2}), in_global({1}, {2}), {3});",
    "cp.async.commit_group": "__pipeline_commit();",
    "cp.async.wait_group": "__pipeline_wait_prior({0});",
}
PLACES = {"reg_tid": "threadIdx", "reg_ctaid": "blockIdx", "reg_nctaid": "gridDim"}


def operand(text):
    """An address loses its brackets, and a vector becomes a list."""
    if text.startswith("{"):
        return [operand(own.strip()) for own in text[1:-1].split(",")]
    if literal := re.fullmatch(r"0([fd])([0-9A-F]+)", text):
        return f"{'u32' if literal[1] == 'f' else 'u64'}{{0x{literal[2]}}}"
    if re.fullmatch(r"-?\d+", text):
        return f"u64{{{int(text) % 2**64}u}}"
    name, _, axis = text.partition(".")
    if name in PLACES:
        return f"{PLACES[name]}.{axis}"
    return re.sub(r"[][$]", "", text)


def load_or_store(opcode, operands):
    action, *modifiers, kind = opcode.split(".")
    values, address = operands if action == "ld" else reversed(operands)
    values = values if isinstance(values, list) else [values]
    space = ".".join(own for own in modifiers if own not in ("v2", "v4")) or "generic"
    if space not in ("generic", "global", "shared", "param"):
        raise NotImplementedError(f"the instruction {opcode}")
    if action == "ld":
        moves = [f"set({own}, at[{i}]);" for i, own in enumerate(values)]
    else:
        moves = [f"at[{i}] = as<{kind}>({own});" for i, own in enumerate(values)]
    start = f"in_{space}({address}, {len(values)} * sizeof({kind}))"
    return f"{{ auto* at = reinterpret_cast<{kind}*>({start}); {' '.join(moves)} }}"


def pack_or_unpack(bits, result, given):
    """Between a register and a vector of its parts, lowest first."""
    if isinstance(given, list):
        each = bits // len(given)
        parts = [f"u64{{as<u{each}>({own})}} << {i * each}" for i, own in enumerate(given)]
        return f"set({result}, as<u{bits}>({' | '.join(parts)}));"
    each = bits // len(result)
    parts = [f"set({own}, as<u{each}>(as<u{bits}>({given}) >> {i * each}))" for i, own in enumerate(result)]
    return f"{', '.join(parts)};"


def instruction(opcode, operands):
    if opcode in STATEMENTS:
        return STATEMENTS[opcode].format(*operands)
    parts = opcode.split(".")
    if parts[0] in ("ld", "st"):
        return load_or_store(opcode, operands)
    name, kind = ".".join(parts[:-1]), parts[-1]
    result, *given = operands
    if name == "mov" and any(isinstance(own, list) for own in operands):
        return pack_or_unpack(int(kind[1:]), *operands)
    read = [f"as<{kind}>({own})" for own in given]
    if name in VALUES:
        value = f"static_cast<{kind}>({VALUES[name].format(*read, T=kind)})"
    elif name in OTHER_VALUES:
        value = OTHER_VALUES[name].format(*read)
    elif name in ("shl", "shr"):
        value = f"{name}({read[0]}, as<u32>({given[1]}))"
    elif name == "selp":
        value = f"{given[2]} ? {read[0]} : {read[1]}"
    elif (conversion := ".".join(parts[:-2])) in CONVERSIONS:
        value = f"{CONVERSIONS[conversion].format(parts[-2])}({read[0]})"
    else:
        raise NotImplementedError(f"the instruction {opcode}")
    return f"set({result}, {value});"


def statement(text, body):
    if registers := re.fullmatch(r"\.reg \.(\w+) (\w+)(?:<(\d+)>)?", text):
        kind, name, count = registers.groups()
        names = sorted(set(re.findall(rf"\b{name}\d+\b", body))) if count else [name]
        return " ".join(f"{kind} {own} = unwritten<{kind}>();" for own in names)
    if parameter := re.fullmatch(r"\.param .*?(\w+)(?:\[(\d+)\])?", text):
        return f"alignas(16) char {parameter[1]}[{parameter[2] or 8}];"
    if call := re.fullmatch(r"call\.uni (\w+), \((.*)\)", text):
        return f"{call[1]}({call[2]});"
    if guarded := re.fullmatch(r"@(!?)(\w+) (.*)", text):
        return f"if ({guarded[1]}{guarded[2]}) {statement(guarded[3], body)}"
    if text.startswith(".pragma"):
        return ""
    opcode, _, rest = text.partition(" ")
    return instruction(opcode, [operand(own) for own in re.findall(r"\{.*?\}|[^, ]+", rest)])


def statements(body):
    """One for each line, as the emulator tells barriers apart by their lines."""
    for brace, label, text in re.findall(r"\s*(?:([{}])|\$(\w+):|([^;]+);)", body):
        yield brace or (f"{label}:;" if label else statement(" ".join(text.split()), body))


def source_name(mangled):
    """The last of the names that are nested in it, each of which follows its length."""
    rest = mangled.removeprefix("_ZN")
    while length := re.match(r"\d+", rest):
        end = length.end() + int(length[0])
        name, rest = rest[length.end() : end], rest[end:]
    return name


def translate(source, ptx):
    """The source itself is still compiled, for its host code and to tell its kernels by their addresses."""
    ptx = re.sub(r"//.*", "", ptx).replace("%", "reg_")
    declared = [f"constexpr u32 {name} = kSharedStart;" for name in re.findall(r"\.extern \.shared .*?(\w+)\[\]", ptx)]
    defined = []
    for kind, name, head, body in re.findall(r"\.(entry|func) (\w+)\((.*?)\)[^{]*\n\{(.*?)\n\}", ptx, re.DOTALL):
        parameters = ", ".join(f"char* {own}" for own in re.findall(r"\w+_param_\d+", head))
        declared.append(f"static void {name}({parameters});")
        defined += [f"static void {name}({parameters}) {{", *statements(body), "}"]
        if kind == "entry":
            own = source_name(name)
            defined.append(f"static const Replacement of_{own}(dltmle::cuda::{own}, {name});")
    return "\n".join(['#include "machine.h"', f'#include "{source}"', "namespace ptx {", *declared, *defined, "}", ""])


if __name__ == "__main__":
    source, ptx, translated = sys.argv[1:]
    Path(translated).write_text(translate(source, Path(ptx).read_text()))
