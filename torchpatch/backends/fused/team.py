"""Running one call of a kernel on several threads, as an OpenMP parallel region does.

A loop over a small picture lasts a few hundred microseconds, which a pool of Python threads would
spend on waking up and on passing the GIL around. So the helpers wait in compiled code, and all
threads run the same call, each taking the next task until none is left:

    @kernel
    def _work(team, data, memories, total):
        memory = own(team, memories)
        for task in tasks_of(team):
            ...
            await_turn(team, task)  # Sums that are added in the tasks' order repeat exactly.
            ...
            end_turn(team)

    team = team_for(tasks)
    run(team, _work, data, private(team, 100), total)
"""

import atexit
import ctypes
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import RefType, iternext_impl
from numba.extending import intrinsic, lower_builtin, models, register_model
from numpy.typing import DTypeLike, NDArray

from torchpatch.backends.fused.codegen import WORD, Value, current, operands, routine
from torchpatch.backends.fused.runtime import CACHE_LINE, Indices, kernel, step
from torchpatch.backends.threads import loop_threads

WORDS = 2 * CACHE_LINE // 8  # Counters lie two cache lines apart.
# In bytes. A core prefetches many rows past a matrix, and must not reach another thread's.
APART = 2**16
# Where a job keeps its counters, and then a function with the arguments that it passes on.
NEXT, TURN, JOINED, FAILED, CALL = range(0, 5 * WORDS, WORDS)
JOB_WORDS, MOST_THREADS = 1024, 512
# A helper looks for more work so often before it sleeps: for a millisecond or two, or only briefly
# if torch's own threads want its core next.
PATIENCE, BESIDE_TORCH = 6000, 100
RECORDING = -1

if sys.platform == "win32":
    _yield = ctypes.windll.kernel32.SwitchToThread
else:
    _yield = ctypes.CDLL(None).sched_yield
binding.add_symbol("torchpatch_yield", ctypes.cast(_yield, ctypes.c_void_p).value)


class Team(NamedTuple):
    """A kernel's first argument: which `thread` runs it, out of how many, and what they share."""

    thread: int
    threads: int
    tasks: int
    job: Indices


def team_for(tasks: int) -> Team:
    """Return a team for one `run`, of up to torch's number of threads."""
    threads = max(min(loop_threads(), tasks, MOST_THREADS), 1)
    return Team(RECORDING if threads > 1 else 0, threads, tasks, np.zeros(JOB_WORDS, np.int64))


def private(team: Team, size: int, fill: Any = 0, dtype: DTypeLike = np.float32) -> NDArray[Any]:
    """Return the first of several arrays, one for each thread, for `own`. None fills in nothing."""
    gap = APART // np.dtype(dtype).itemsize
    memory = np.empty(team.threads * (size + gap) + gap, dtype)
    if fill is not None:  # A little more, since `own` starts on a cache line.
        memory[gap:].reshape(team.threads, -1)[:, : size + CACHE_LINE] = fill
    return memory[gap : gap + size]


def run(team: Team, function: Callable[..., None], *arguments: Any) -> None:
    """Call a kernel on all threads of a team, and return when they are done."""
    function(team, *arguments)
    if team.thread == RECORDING:
        patience = PATIENCE if torch.get_num_threads() == 1 else BESIDE_TORCH
        _lead(team.job, _helpers(os.getpid()).woken(team.threads - 1), patience)
        if team.job[FAILED]:  # Only Numba's checks of bounds can raise in a kernel.
            raise IndexError("a compiled loop left its array")


class _Helpers:
    """A process's threads.

    Each one's desk holds zero, a job's address, or that plus one once it is taken. Its next word
    is the patience after that job.
    """

    def __init__(self) -> None:
        self.desks = np.zeros(MOST_THREADS * WORDS, np.int64)
        self.bells: list[threading.Lock] = []
        self.threads: list[threading.Thread] = []
        self.hiring, self.closed = threading.Lock(), False
        atexit.register(self._close)

    def woken(self, count: int) -> Indices:
        """Wake so many helpers, and return their desks. One that comes late misses some tasks."""
        try:
            if len(self.bells) < count:
                with self.hiring:
                    while len(self.bells) < count and not self.closed:
                        self._hire()
            for bell in self.bells[:count]:
                if bell.locked():
                    bell.release()
        except RuntimeError:  # Another caller rang first, or no thread can start.
            pass
        return self.desks[: count * WORDS]

    def _hire(self) -> None:
        desk, bell = self.desks[len(self.bells) * WORDS :], threading.Lock()
        _serve(desk, 0)  # Compiled here, since a fork must not find a helper with Numba's lock.

        def serve() -> None:
            while bell.acquire() and not self.closed:
                _serve(desk, BESIDE_TORCH)

        thread = threading.Thread(target=serve, name="torchpatch-loops", daemon=True)
        thread.start()
        self.bells.append(bell)
        self.threads.append(thread)

    def _close(self) -> None:
        """Leave compiled code before Python unloads it."""
        self.closed = True
        for bell, thread in zip(self.bells, self.threads, strict=True):
            with suppress(RuntimeError):
                bell.release()
            thread.join()


@cache
def _helpers(process: int) -> _Helpers:
    """Keep helpers for each process: a forked child inherits the object but not its threads."""
    return _Helpers()


@kernel
def _lead(job: Indices, desks: Indices, patience: int) -> None:
    """Offer the job to the helpers that are free, work on it, and wait for those that took it."""
    address, job[NEXT] = np.int64(job.ctypes.data), 0
    for desk in range(0, len(desks), WORDS):
        desks[desk + 1] = patience
        _swap(desks, desk, 0, address)
    _enter(address)
    for desk in range(0, len(desks), WORDS):
        while _swap(desks, desk, address, 0) == address + 1:
            _let_others_run()


@kernel
def _serve(desk: Indices, patience: int) -> None:
    idle = 0
    while idle < patience:
        address, idle = _read(desk, 0), idle + 1
        if address and _swap(desk, 0, address, address + 1) == address:
            _enter(address)
            _swap(desk, 0, address + 1, 0)
            idle, patience = 0, _read(desk, 1)
        else:
            _let_others_run()


@step
def await_turn(team: Team, task: int) -> None:
    """Wait until all earlier tasks have ended their turns."""
    while _read(team.job, TURN) != task and not _read(team.job, FAILED):
        _let_others_run()


@routine
def end_turn(team: Team) -> None:
    """Let the next task have its turn."""
    current.builder.atomic_rmw("add", team.job.address(TURN), WORD(1), "seq_cst")  # type: ignore[attr-defined]


class _Tasks(types.SimpleIteratorType):
    """The address of a job's counter, and the number at which to stop."""

    def __init__(self) -> None:
        super().__init__("torchpatch_tasks", types.int64)


register_model(_Tasks)(
    lambda manager, kind: models.StructModel(
        manager, kind, [("counter", types.CPointer(types.int64)), ("count", types.int64)]
    )
)


@lower_builtin("iternext", _Tasks)
@iternext_impl(RefType.UNTRACKED)
def _next_task(context: Any, builder: Any, signature: Any, values: Any, result: Any) -> None:
    counter, count = cgutils.unpack_tuple(builder, values[0])
    task = builder.atomic_rmw("add", counter, WORD(1), "monotonic")
    result.set_valid(builder.icmp_signed("<", task, count))
    result.yield_(task)


@intrinsic
def tasks_of(_: Any, team: Any) -> Any:
    """Iterate over the numbers of tasks that no other thread has taken. Only a kernel may call it.

    In `run`'s first call it records the kernel and its arguments in the job, and gives no task.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        thread, _, count, array = cgutils.unpack_tuple(builder, values[0])
        job = context.make_array(team[3])(context, builder, array).data
        recording = builder.icmp_signed("==", thread, WORD(RECORDING))
        with builder.if_then(recording):
            _record(context, builder, job)
        fields = builder.gep(job, [WORD(NEXT)]), builder.select(recording, WORD(0), count)
        return cgutils.make_anonymous_struct(builder, fields)

    return _Tasks()(team), generate


_ENTRY = ir.FunctionType(ir.VoidType(), [WORD.as_pointer()])


def _record(context: Any, builder: Any, job: Any) -> None:
    """Store the running function's arguments, and an entry point that calls it with them again."""
    function = builder.function
    # Numba's functions start with places for a result and an error. `Team.thread` follows.
    outputs, arguments = function.args[:2], function.args[3:]
    record = ir.LiteralStructType([_ENTRY.as_pointer(), *(one.type for one in arguments)])
    if context.get_abi_sizeof(record) > 8 * (JOB_WORDS - CALL):
        raise TypeError(f"the arguments of {function.name} do not fit in a job")

    def fields(builder: Any, job: Any) -> list[Any]:
        start = builder.bitcast(builder.gep(job, [WORD(CALL)]), record.as_pointer())
        return [cgutils.gep_inbounds(builder, start, 0, n) for n in range(len(record.elements))]

    entry = ir.Function(builder.module, _ENTRY, builder.module.get_unique_name("entry"))
    entry.linkage = "internal"
    for field, value in zip(fields(builder, job), [entry, *arguments], strict=True):
        builder.store(value, field)

    function.attributes.add("noinline")
    builder, (job,) = ir.IRBuilder(entry.append_basic_block()), entry.args
    thread = builder.atomic_rmw("add", builder.gep(job, [WORD(JOINED)]), WORD(1), "monotonic")
    places = [builder.alloca(output.type.pointee) for output in outputs]
    status = builder.call(function, [*places, thread, *map(builder.load, fields(builder, job)[1:])])
    with builder.if_then(builder.icmp_signed(">", status, status.type(0))):
        builder.atomic_rmw("add", builder.gep(job, [WORD(FAILED)]), WORD(1), "seq_cst")
    builder.ret_void()


@intrinsic
def own(_: Any, team: Any, memory: Any) -> Any:
    """Return this thread's twin of a `private` array, or of each writable array in a tuple."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        current.context, current.builder = context, builder
        thread = Value(builder.extract_value(values[0], 0))

        def moved(kind: Any, raw: Any) -> Any:
            if isinstance(kind, types.BaseTuple):
                fields = map(moved, kind, cgutils.unpack_tuple(builder, raw))
                return context.make_tuple(builder, kind, list(fields))
            if not isinstance(kind, types.Array) or not kind.mutable:
                return raw
            array = context.make_array(kind)(context, builder, raw)
            start = Value(builder.ptrtoint(array.data, WORD))
            start += thread * (Value(array.nitems) * Value(array.itemsize) + APART)
            aligned = (start + (CACHE_LINE - 1)) & -CACHE_LINE
            array.data = builder.inttoptr(aligned.raw, array.data.type)
            return array._getvalue()

        return moved(memory, values[1])

    return memory(team, memory), generate


@routine
def _read(words: Any, index: int) -> Any:
    return Value(current.builder.load_atomic(words.address(index), "acquire", 8))


@routine
def _swap(words: Any, index: int, old: int, new: int) -> Any:
    """Replace a word if it is `old`, in one step, and return what it was."""
    found = current.builder.cmpxchg(words.address(index), *operands(old, new), "seq_cst")
    return Value(current.builder.extract_value(found, 0))


@routine
def _enter(address: Any) -> None:
    builder = current.builder
    job = builder.inttoptr(address.raw, WORD.as_pointer())
    entry = builder.bitcast(builder.gep(job, [WORD(CALL)]), _ENTRY.as_pointer().as_pointer())
    builder.call(builder.load(entry), [job])


@routine
def _let_others_run() -> None:
    kind, module = ir.FunctionType(ir.VoidType(), []), current.builder.module
    current.builder.call(cgutils.get_or_insert_function(module, kind, "torchpatch_yield"), [])
