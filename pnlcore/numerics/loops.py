"""A Numba compiler that asks LLVM to vectorise loops but not to unroll them further.

The kernels' loops are short. Unrolled, they spend their time in the scalar remainders, and take far longer to compile.
"""

from contextlib import suppress
from typing import Any

from llvmlite import ir
from numba.core import compiler
from numba.core.analysis import compute_cfg_from_blocks
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering


class _Lower(Lower):
    def post_lower(self) -> None:
        with suppress(AttributeError, TypeError):  # a later Numba may differ within, and the code is right without this
            self._hint()
        super().post_lower()

    def _hint(self) -> None:
        module, heads = self.module, {self.blkmap[head] for head in compute_cfg_from_blocks(self.blocks).loops()}
        wishes = [["llvm.loop.unroll.runtime.disable"], ["llvm.loop.interleave.count", ir.IntType(32)(1)]]
        hints = [module.add_metadata(wish) for wish in wishes]
        loop = ir.MDValue(module, hints, name=str(len(module.metadata)))
        loop.operands = (loop, *hints)  # LLVM knows a loop's hints by this reference to themselves
        for block in self.function.blocks:
            if block.is_terminated and any(target in block.terminator.operands for target in heads):
                block.terminator.set_metadata("llvm.loop", loop)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(NativeLowering):
    _name, lowering_class = "pnlcore_lowering", _Lower


class Compiler(compiler.Compiler):
    def define_pipelines(self) -> Any:
        pipelines = super().define_pipelines()
        for pipeline in pipelines:
            pipeline.passes = [(_Lowering if step is NativeLowering else step, name) for step, name in pipeline.passes]
            pipeline.finalize()
        return pipelines
