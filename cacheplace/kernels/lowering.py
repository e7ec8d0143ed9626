"""The step from numba's own code to LLVM's, changed to keep fewer variables in memory.

numba gives a stack slot to every variable that is used outside the block that assigns it. A named tuple of
arrays has hundreds of fields, and LLVM is slow to take such a slot apart again. A variable that is assigned
only once needs no slot.
"""

from collections import Counter
from typing import Any

from numba.core import analysis, ir
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering


class _Lower(Lower):  # type: ignore[misc]
    """numba's lowering, in which more variables are plain LLVM values."""

    def init(self) -> None:
        super().init()
        self._singly_assigned_vars.update(_variables_without_slot(self.blocks))

    def delvar(self, name: str) -> None:
        """Do nothing. There is no reference to release, and so no need to clear the variable."""


@register_pass(mutates_CFG=True, analysis_only=False)
class FewerSlotsLowering(NativeLowering):  # type: ignore[misc]
    """The compiler pass that takes the place of `NativeLowering`, for code without reference counts."""

    _name = "cacheplace_lowering"
    lowering_class = _Lower


def _variables_without_slot(blocks: dict[int, Any]) -> set[str]:
    """Return the variables that have one assignment, which both runs and is lowered before every use."""
    assignments = [
        (assignment.target.name, label)
        for label, block in blocks.items()
        for assignment in block.find_insts(ir.Assign)
    ]
    counts = Counter(name for name, _ in assignments)
    assigned_in = {name: label for name, label in assignments if counts[name] == 1}
    variables: set[str] = assigned_in.keys() - analysis.must_use_alloca(blocks)
    dominators = analysis.compute_cfg_from_blocks(blocks).dominators()
    # `usemap` has the variables that a block reads before it assigns them. Blocks are lowered in order.
    for label, names in analysis.compute_use_defs(blocks).usemap.items():
        earlier = {block for block in dominators.get(label, ()) if block < label}
        variables -= {name for name in names if assigned_in.get(name) not in earlier}
    return variables
