"""numba's compiler, less the work that our kernels do not need.

This leans on numba's private parts, hence the upper bound on its version. They are swapped only while one of our
kernels compiles, under numba's own lock, so other code in the process is compiled as ever.
"""

import gc
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import llvmlite.binding as llvm
from numba.core import codegen, compiler, lowering, pythonapi
from numba.core.targetconfig import ConfigStack

from rpstream.monitor.jit import arguments

_DEFAULT_FLAGS = compiler.Flags().values()


class Compiler(compiler.Compiler):
    def compile_extra(self, func: Any) -> Any:
        generator = self.state.targetctx.codegen()
        if generator._library_class is _Library:  # a caller is being compiled
            return super().compile_extra(func)
        with _economies(generator):
            return super().compile_extra(func)


class _Library(codegen.JITCodeLibrary):
    """One function's code. If Python cannot call it, it is optimised only as a part of its callers.

    numba would optimise it and make machine code of it, and do both again at each level of calls above.
    """

    _is_inner = False

    def add_ir_module(self, ir_module: Any) -> None:
        self._is_inner = ir_module.name != "wrapper"  # the entry from Python comes last
        super().add_ir_module(ir_module)

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0 if self._is_inner else super().get_pointer_to_function(name)

    def _optimize_functions(self, ll_module: Any) -> None:
        """Only enough to shrink what is copied into each caller."""
        ll_module.data_layout = self._codegen._data_layout
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.run(ll_module, self._codegen._pass_builder())

    def _optimize_final_module(self) -> None:
        if self._is_inner:
            return
        if ConfigStack().top().nrt:  # a first round removes counts of references, which keep loops from vectorising
            super()._optimize_final_module()
        else:
            passes, builder = self._codegen._module_pass_manager()
            passes.run(self._final_module, builder)

    def _finalize_final_module(self) -> None:
        if self._is_inner:
            self._finalized = True
        else:
            super()._finalize_final_module()


@contextmanager
def _economies(generator: Any) -> Iterator[None]:
    set_environment, delete = generator.set_env, lowering.Lower.delvar

    def set_environment_if_run(name: str, environment: Any) -> None:
        if generator._engine.is_symbol_defined(name):
            set_environment(name, environment)

    def delete_if_counted(lower: Any, name: str) -> None:
        if lower.context.enable_nrt:
            delete(lower, name)

    with ExitStack() as stack:
        for owner, name, replacement in (
            (generator, "_library_class", _Library),
            (generator, "set_env", set_environment_if_run),
            (lowering.Lower, "delvar", delete_if_counted),
            (lowering.Lower, "create_cfunc_wrapper", lambda _: None),  # nothing calls a kernel from C
            (pythonapi.PythonAPI, "to_native_value", arguments.to_native_value),
            (compiler.Flags, "values", lambda flags: _DEFAULT_FLAGS | flags._values),  # the same, ten times as fast
        ):
            if name in vars(owner):
                stack.callback(setattr, owner, name, vars(owner)[name])
            else:
                stack.callback(delattr, owner, name)
            setattr(owner, name, replacement)
        if gc.isenabled():  # it would sweep the compiler's millions of objects again and again
            gc.disable()
            stack.callback(gc.enable)
        yield
