"""A series of calls to C functions that runs without Python's global lock (the GIL)."""

import ctypes
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from llvmlite import binding, ir

Call = tuple[Any, ...]  # a ctypes function, then integers or ctypes arrays

_WORD = ir.IntType(64)


class NativeCalls:
    """Calling it makes the calls in order, until `cancel`. It holds the arrays that they use."""

    def __init__(self, calls: Sequence[Call]) -> None:
        self._calls, self._cancelled = calls, ctypes.c_int64(0)
        with suppress(RuntimeError):  # older releases need this, and newer ones refuse it
            binding.initialize()
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        machine = binding.Target.from_default_triple().create_target_machine(opt=0)
        self._engine = binding.create_mcjit_compiler(binding.parse_assembly(self._code()), machine)
        self._engine.finalize_object()
        self._series = ctypes.CFUNCTYPE(None)(self._engine.get_function_address("series"))

    def _code(self) -> str:
        module = ir.Module()
        series = ir.Function(module, ir.FunctionType(ir.VoidType(), []), "series")
        builder = ir.IRBuilder(series.append_basic_block())
        flag = _WORD(ctypes.addressof(self._cancelled)).inttoptr(_WORD.as_pointer())
        for function, *arguments in self._calls:
            cancelled = builder.load_atomic(flag, "acquire", align=8)
            with builder.if_then(builder.icmp_unsigned("!=", cancelled, _WORD(0))):
                builder.ret_void()
            words = [_WORD(x if isinstance(x, int) else ctypes.addressof(x)) for x in arguments]
            address = _WORD(ctypes.cast(function, ctypes.c_void_p).value)
            kind = ir.FunctionType(ir.VoidType(), [_WORD] * len(words))
            builder.call(builder.inttoptr(address, kind.as_pointer()), words)
        builder.ret_void()
        return str(module)

    def __call__(self) -> None:
        self._series()

    def cancel(self) -> None:
        """No further call begins."""
        self._cancelled.value = 1
