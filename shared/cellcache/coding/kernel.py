"""Replays a program of XORs on rows of bytes, in vector code and without the GIL.

A program is a run of int32 steps: `target, count, source, source, ...`, each number but `count` naming a
row. The loop is written for LLVM, numba's compiler, because numba's own loops cannot keep a running XOR in
registers across rows. It compiles in a fraction of a second, so it needs no cache on disk.
"""

import ctypes
from collections.abc import Callable, Sequence
from functools import cache
from string import Template
from threading import Lock
from types import SimpleNamespace

import numpy as np

Buffer = bytes | bytearray | memoryview | np.ndarray

_WIDTHS = (512, 64, 8, 1)
"""Bytes XORed at once. Each takes what the one before leaves of a row."""

_LIGHT_PROGRAM = 6144
"""Bytes. numpy runs a program this short, such as a parity's, too quickly to repay loading LLVM."""

# for each step:  for at in range(start, stop, width):  target[at:] = XOR of source[at:]
_LOOP = Template("""
define void @replay$width(ptr %first, ptr %end, ptr %rows, i64 %start, i64 %stop) {
entry:
  br label %step
step:
  %head = phi ptr [%first, %entry], [%next_head, %store]
  %target = load i32, ptr %head
  %target_slot = getelementptr ptr, ptr %rows, i32 %target
  %target_row = load ptr, ptr %target_slot
  %count_slot = getelementptr i32, ptr %head, i32 1
  %count = load i32, ptr %count_slot
  %sources = getelementptr i32, ptr %head, i32 2
  %next_head = getelementptr i32, ptr %sources, i32 %count
  br label %chunk
chunk:
  %at = phi i64 [%start, %step], [%next_at, %advance]
  br label %gather
gather:
  %cursor = phi ptr [%sources, %chunk], [%next_cursor, %gather]
  %sum = phi $vector [zeroinitializer, %chunk], [%next_sum, %gather]
  %source = load i32, ptr %cursor
  %source_slot = getelementptr ptr, ptr %rows, i32 %source
  %source_row = load ptr, ptr %source_slot
  %from = getelementptr i8, ptr %source_row, i64 %at
  %bytes = load $vector, ptr %from, align 1
  %next_sum = xor $vector %sum, %bytes
  %next_cursor = getelementptr i32, ptr %cursor, i32 1
  %gathered = icmp eq ptr %next_cursor, %next_head
  br i1 %gathered, label %advance, label %gather
advance:
  %to = getelementptr i8, ptr %target_row, i64 %at
  store $vector %next_sum, ptr %to, align 1
  %next_at = add i64 %at, $width
  %row_done = icmp eq i64 %next_at, %stop
  br i1 %row_done, label %store, label %chunk
store:
  %finished = icmp eq ptr %next_head, %end
  br i1 %finished, label %exit, label %step
exit:
  ret void
}
""")

_Loop = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, *[ctypes.c_int64] * 2)
_allocate = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_char_p, ctypes.c_ssize_t)(
    ("PyBytes_FromStringAndSize", ctypes.pythonapi)
)
_compiling = Lock()


def blank(size: int) -> bytes:
    """Bytes with no content yet, for a program to fill in place before anyone else sees them."""
    # Python shares its one-byte objects only when they are made from content, so these are always new.
    return _allocate(None, size)


def replay(program: bytes, buffers: Sequence[Buffer], row_size: int) -> None:
    """Run a program on the rows of contiguous buffers, numbered through in order.

    Nothing here checks the program: every step must have a source and name only rows that exist, and
    its target may be a source only in first place.
    """
    if not program or not row_size:
        return
    arrays = [np.frombuffer(buffer, np.uint8) for buffer in buffers]
    if len(program) <= _LIGHT_PROGRAM and not _compile.cache_info().currsize:
        _replay_plainly(memoryview(program).cast("i").tolist(), arrays, row_size)
        return
    rows = np.concatenate([_row_addresses(array, row_size) for array in arrays])
    first, table = _address(np.frombuffer(program, np.uint8)), _address(rows)
    with _compiling:
        _, loops = _compile()
    start = 0
    for width, loop in zip(_WIDTHS, loops, strict=True):
        stop = row_size - row_size % width
        if stop > start:
            loop(first, first + len(program), table, start, stop)
        start = stop


def _replay_plainly(program: list[int], arrays: Sequence[np.ndarray], row_size: int) -> None:
    rows = [row for array in arrays for row in _writable(array).reshape(-1, row_size)]
    at = 0
    while at < len(program):
        end = at + 2 + program[at + 1]
        target, first, *others = (rows[row] for row in (program[at], *program[at + 2 : end]))
        target[:] = first
        for row in others:
            target ^= row
        at = end


def _writable(array: np.ndarray) -> np.ndarray:
    """The same memory, open for writing even if it came from `blank`."""
    interface = {**array.__array_interface__, "data": (_address(array), False)}
    return np.asarray(SimpleNamespace(__array_interface__=interface))


def _address(array: np.ndarray) -> int:
    return array.__array_interface__["data"][0]


def _row_addresses(array: np.ndarray, row_size: int) -> np.ndarray:
    start = _address(array)
    return np.arange(start, start + array.size, row_size, dtype=np.uintp)


@cache
def _compile() -> tuple[object, list[Callable[..., None]]]:
    """A loop for each width, and the engine that keeps their code alive."""
    import llvmlite.binding as llvm  # Deferred: a process that never codes should not carry LLVM.

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot read them on every platform.
        features = ""
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=llvm.get_host_cpu_name(), features=features, jit=True
    )
    source = "".join(
        _LOOP.substitute(width=width, vector=f"<{width // 8} x i64>" if width > 1 else "i8")
        for width in _WIDTHS
    )
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(source, llvm.create_context()), machine)
    engine.finalize_object()
    return engine, [_Loop(engine.get_function_address(f"replay{width}")) for width in _WIDTHS]
