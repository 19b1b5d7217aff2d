"""Counting what a step of a compiled program does, from the text of its optimised HLO."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

# Each iterative solve is taken to run so many times, and any other loop of unknown length once.
ITERATIONS = 6

_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "after-all"}
_CONTROL = {"while", "conditional", "call"}
_MARKERS = re.compile(r'custom_call_target="(AllocateBuffer|ConcatBitcast|AssumeGatherIndicesInBound)"')
_MOVES = {"broadcast", "reshape", "transpose", "slice", "dynamic-slice", "dynamic-update-slice", "gather"}
_MOVES |= {"concatenate", "pad", "reverse", "copy", "iota", "convert", "bitcast-convert", "custom-call"}
_ARRAY = re.compile(r"\b(pred|[a-z]+\d+)\[([\d,]*)\](\{[^}]*\})?")


class Instruction(NamedTuple):
    name: str
    shape: str
    opcode: str
    operands: list[str]
    rest: str

    def field(self, pattern: str) -> str:
        found = re.search(pattern, self.rest)
        return found[1] if found else ""

    @property
    def source(self) -> str:
        return self.field(r'op_name="([^"]*)"')

    @property
    def dimensions(self) -> list[int]:
        return _sizes(_ARRAY.findall(self.shape)[0][1])

    @property
    def bytes(self) -> int:
        """Without padding, and leaving out what a TPU keeps on the chip."""
        return sum(
            math.prod(_sizes(sizes)) * (1 if kind == "pred" else int(re.sub(r"\D", "", kind)) // 8)
            for kind, sizes, layout in _ARRAY.findall(self.shape)
            if "S(" not in layout
        )


class Loop(NamedTuple):
    depth: int
    trips: int | None  # unless they depend on the data
    each: Counter
    source: str


class Program:
    def __init__(self, text: str):
        self.computations: dict[str, dict[str, Instruction]] = {}
        current = {}
        for line in text.splitlines():
            if head := re.match(r"(ENTRY )?%([\w.\-]+) \(.*\{$", line):
                current = self.computations["ENTRY" if head[1] else head[2]] = {}
            elif op := re.match(r"\s+(?:ROOT )?%([\w.\-]+) = (.*?) ([a-z][a-z\-]*)\((.*?)\)(,.*|$)", line):
                operands = re.findall(r"%([\w.\-]+)", op[4]) if op[3] != "constant" else [op[4]]
                current[op[1]] = Instruction(op[1], op[2], op[3], operands, op[5])

    def step(self) -> tuple[Counter, list[Loop]]:
        """The counts for one step, and the loops within it. A gradient's has both sweeps."""
        total, loops = Counter(), []
        waiting = list(self.computations["ENTRY"].values())
        for op in waiting:
            if op.opcode == "call":  # which a CPU makes of a small loop
                waiting += self.computations[next(self._called(op))].values()
            elif op.opcode == "while":
                inner: list[Loop] = []
                each = self._trip(op, 0, inner)
                if any(_is_iteration(loop.source) for loop in inner):
                    total, loops = total + each, loops + inner
        if not loops:
            raise ValueError("the program has no loop over steps with an iteration in it")
        return total, loops

    def _trip(self, loop: Instruction, depth: int, loops: list[Loop]) -> Counter:
        parts = (loop.field(rf"{part}=%([\w.\-]+)") for part in ("condition", "body"))
        return sum((self._count(name, depth, loops) for name in parts), Counter())

    def _count(self, name: str, depth: int, loops: list[Loop]) -> Counter:
        total, scope = Counter(), self.computations[name]
        for op in scope.values():
            if op.opcode == "while":
                at, trips = len(loops), self._trips(op)
                each = self._trip(op, depth + 1, loops)
                loops.insert(at, Loop(depth, trips, each, op.source))
                times = trips or (ITERATIONS if _is_iteration(op.source) else 1)
                total += Counter({key: times * value for key, value in each.items()})
                # The host waits for a condition that depends on the data, once more than the loop runs.
                total["waits"] += 0 if trips else times + 1
            elif op.opcode in _CONTROL:
                branches = (self._count(called, depth, loops) for called in self._called(op))
                total += max(branches, key=lambda counts: counts["kernels"])
            elif op.opcode not in _FREE and not op.opcode.endswith("-done") and not _MARKERS.search(op.rest):
                total += self._kernel(op, scope)
        return total

    def _kernel(self, op: Instruction, scope: dict[str, Instruction]) -> Counter:
        counts = Counter(kernels=1, cycles=int(op.field(r'"estimated_cycles":"(\d+)"') or 0))
        counts["library"] = int(op.opcode == "custom-call")
        counts["bytes"] = op.bytes + sum(scope[name].bytes for name in set(op.operands))
        return counts + self._work(op, scope)

    def _work(self, op: Instruction, scope: dict[str, Instruction]) -> Counter:
        if op.opcode == "fusion":
            fused = self.computations[next(self._called(op))]
            return sum((self._work(inner, fused) for inner in fused.values()), Counter())
        if op.opcode in ("gather", "scatter"):
            index = scope[op.operands[1 if op.opcode == "gather" else len(op.operands) // 2]].dimensions
            within = int(op.field(r"index_vector_dim=(\d+)"))
            return Counter(indices=math.prod(index[:within] + index[within + 1 :]))
        if length := self._contracted(op, scope):
            return Counter(matrix=2 * math.prod(op.dimensions) * length)
        if op.opcode in _FREE | _MOVES or not _ARRAY.search(op.shape):
            return Counter()
        if op.opcode == "reduce":
            return Counter(vector=math.prod(scope[op.operands[0]].dimensions) * (len(op.operands) // 2))
        return Counter(vector=math.prod(op.dimensions))

    def _contracted(self, op: Instruction, scope: dict[str, Instruction]) -> int:
        """The terms in each element of a matrix product, or 0 for any other operation."""
        if axes := op.field(r'lhs_contracting_dim\w+"?[=:][{\[]([\d,"]+)'):
            return math.prod(scope[op.operands[0]].dimensions[axis] for axis in _sizes(axes.replace('"', "")))
        if op.opcode != "convolution":
            return 0
        # A TPU's products are convolutions. An axis of the window is contracted unless padding or dilation
        # leaves one term of it, as for the axes of a batch.
        features = scope[op.operands[1]].dimensions[op.field(r"dim_labels=\w+_(\w+)").index("i")]
        size = op.field(r"window=\{size=(\S+?)[ }]").split("x")
        pad = op.field(r"pad=(\S+?)[ }]").split("x") if "pad=" in op.rest else ["0_0"] * len(size)
        dilation = (
            op.field(r"lhs_dilate=(\S+?)[ }]").split("x") if "lhs_dilate=" in op.rest else ["1"] * len(size)
        )
        return features * math.prod(
            int(n or 1) for n, p, d in zip(size, pad, dilation) if (p, d) == ("0_0", "1")
        )

    def _trips(self, loop: Instruction) -> int | None:
        if known := loop.field(r"known_trip_count\W+n\W+(\d+)"):
            return int(known)
        # A TPU's programs don't say, but a counted loop's condition only compares with a constant.
        condition = self.computations[loop.field(r"condition=%([\w.\-]+)")].values()
        work = [op.opcode for op in condition if op.opcode not in _FREE]
        bounds = [op.operands[0] for op in condition if op.opcode == "constant"]
        return int(bounds[0]) if work == ["compare"] and len(bounds) == 1 else None

    def _called(self, op: Instruction) -> Iterator[str]:
        return (name for name in re.findall(r"%([\w.\-]+)", op.rest) if name in self.computations)


def _is_iteration(source: str) -> bool:
    return re.search(r"iterate\)*/while$", source) is not None


def _sizes(text: str) -> list[int]:
    return [int(size) for size in text.split(",") if size]
