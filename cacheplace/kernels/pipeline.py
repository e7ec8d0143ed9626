"""A compiler pipeline that optimises each kernel once, together with all that it calls.

numba optimises every function fully and generates its machine code, and then does both again in each caller,
to which it links a copy. Here a routine is only simplified, and a kernel gets the one full optimisation.
"""

from types import FunctionType
from typing import Any

from llvmlite import binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.typed_passes import NativeLowering

from cacheplace.kernels.lowering import FewerSlotsLowering

# The private methods of numba's that the classes below replace or call.
_LIBRARY_METHODS = ("_optimize_functions", "_optimize_final_module", "_get_module_for_linking")
# numba's name for the module that converts a kernel's Python arguments.
_WRAPPER_MODULE = "wrapper"


class LinkOnceCompiler(Compiler):  # type: ignore[misc]
    """numba's compiler, which puts its LLVM code in one of the libraries below."""

    def compile_extra(self, function: FunctionType) -> Any:
        if not all(hasattr(JITCodeLibrary, name) for name in _LIBRARY_METHODS):
            raise RuntimeError("this release of numba optimises code in another way, and is not supported")
        library_class = _RoutineLibrary if self.state.flags.no_cpython_wrapper else _KernelLibrary
        self.state.library = library_class(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        at = [step for step, _ in pipeline.passes].index(NativeLowering)
        pipeline.passes[at] = (FewerSlotsLowering, "native lowering")
        pipeline.finalize()
        return [pipeline]


class _Library(JITCodeLibrary):  # type: ignore[misc]
    """The LLVM code of one function, and of those that it calls."""

    def _optimize_functions(self, module: Any) -> None:
        """Simplify new code. Most of it only takes named tuples and arrays apart, and builds them again."""
        module.data_layout = str(self.codegen.target_data)
        if module.name == _WRAPPER_MODULE:
            # The wrapper is long, and spends its time in calls to Python that no optimisation can shorten.
            for function in _definitions(module):
                function.add_function_attribute("noinline")
                function.add_function_attribute("optnone")
            return
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_instruction_combine_pass()
        passes.run(module, self.codegen._pass_builder())


class _RoutineLibrary(_Library):
    """Code that is only linked into its callers."""

    def _optimize_final_module(self) -> None:
        """Keep the code for linking, and leave numba only the global variables to generate code for."""
        self._linkable = self._final_module.clone()
        for function in _definitions(self._linkable):
            if function.linkage == llvm.Linkage.external:
                function.linkage = llvm.Linkage.linkonce_odr
        for function in _definitions(self._final_module):
            function.linkage = llvm.Linkage.internal
        passes = llvm.create_new_module_pass_manager()
        passes.add_global_dead_code_eliminate_pass()
        passes.run(self._final_module, self.codegen._pass_builder())

    def _get_module_for_linking(self) -> Any:
        return self._linkable


class _KernelLibrary(_Library):
    """Code that Python calls."""

    def _optimize_final_module(self) -> None:
        """Drop the routines' unused arguments, and then run the full optimisation."""
        # A named tuple is passed as hundreds of arguments. LLVM may drop those of an internal function only.
        for function in _definitions(self._final_module):
            if function.linkage == llvm.Linkage.linkonce_odr:
                function.linkage = llvm.Linkage.internal
        passes = llvm.create_new_module_pass_manager()
        passes.add_dead_arg_elimination_pass()
        passes.add_aggressive_dce_pass()
        passes.add_dead_arg_elimination_pass()
        passes.run(self._final_module, self.codegen._pass_builder())
        builder = self.codegen._pass_builder()
        builder.getModulePassManager().run(self._final_module, builder)


def _definitions(module: Any) -> list[Any]:
    return [function for function in module.functions if not function.is_declaration]
