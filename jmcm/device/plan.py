"""How much work a device takes at once."""

from typing import NamedTuple

from jmcm.device.programs import Effort

FEW_ROWS = 1 << 15
"""Up to this many rows, compiling for them takes longer than working on them."""

MOST_EIGENPROBLEMS = 1 << 14
"""In one batch; cuSOLVER is reported to fail above about 32,000."""

_QUICK_VALUES = 1 << 19
_USUAL_STEPS = 8
_TINY_BLOCK, _SMALL_BLOCK = 1 << 10, 1 << 12
_CPU_BLOCK = 1 << 16
_CPU_MANY_BLOCKS = 64
_LARGEST_BLOCK = 1 << 20  # which fills any card, so more rows need no other programs
_MOST_PIECES = 16
_CPU_SLAB_VALUES = 1 << 23
_CPU_CACHE_VALUES = 1 << 18
_CPU_KEPT_BYTES = 1 << 27
_KEPT_SHARE = 5  # the rows, their hashes and their points may each take one part in so many
_CPU_SEARCH_LANES = 32
_FEWEST_LANES = 8
_SLAB_SHARE = 256  # bytes of memory for each value of a slab
_TEMPORARY_BYTES = 128  # for each value of a kernel's largest array: sixteen of them, in float64
_ACCELERATOR_BURST = 8


class Plan(NamedTuple):
    """The sizes of one kernel's work on one device."""

    rows: int  # in a block
    lanes: int  # rows that are worked on at once
    burst: int  # steps of a loop between two tests of its end, each of which stalls a GPU
    effort: Effort = Effort.FULL
    shortlist: int = 0  # rows that a sampling pass picks out of a block; 0 leaves that to the host

    def within(self, n_rows: int) -> "Plan":
        """Return the plan for blocks of at most that many rows."""
        rows = min(self.rows, _round_down(n_rows & -n_rows))
        return self._replace(rows=rows, lanes=min(self.lanes, rows))


def _round_down(count: int) -> int:
    return 1 << (max(count, 1).bit_length() - 1)


def bytes_kept(memory: int | None) -> int:
    """Return how large an array a device may hold from one pass over the rows to the next."""
    return _CPU_KEPT_BYTES if memory is None else memory // _KEPT_SHARE


def rows_in_a_piece(memory: int | None, block: int) -> int:
    """Return how many of a block's rows are uploaded together. A CPU's blocks are short already."""
    return block if memory is None else min(max(block // _MOST_PIECES, _SMALL_BLOCK), block)


def effort_for(memory: int | None, n_values: int, otherwise: Effort = Effort.LOOPS) -> Effort:
    """Return low effort for work that takes some steps on few values.

    A CPU's program then compiles five times as fast, and runs about a third as fast.
    """
    return Effort.LOW if memory is None and n_values <= _QUICK_VALUES else otherwise


def plan_work(memory: int | None, n_rows: int, width: int, cost: int, searching: bool) -> Plan:
    """Size the work on a device with ``memory`` bytes; None is a CPU, where caches matter more.

    A row holds ``width`` values, and working on it takes an array of ``cost`` values. A
    ``searching`` kernel takes an unknown number of steps for each row.
    """
    if memory is None:
        rows = _CPU_BLOCK if n_rows >= 2 * _CPU_BLOCK else _SMALL_BLOCK
        rows = _TINY_BLOCK if n_rows <= FEW_ROWS else rows
        rows *= 4 if n_rows >= _CPU_MANY_BLOCKS * _CPU_BLOCK else 1  # the host dispatches fewer
        rows = min(rows, _round_down(_CPU_SLAB_VALUES // width))
        if searching and n_rows < 2 * _CPU_BLOCK:  # Starts are often few, and their results wide.
            rows = min(rows, max(_round_down(_CPU_CACHE_VALUES // width), _CPU_SEARCH_LANES))
        lanes = max(_round_down(_CPU_CACHE_VALUES // cost), _FEWEST_LANES)
        # On a CPU an idle lane costs as much as a busy one.
        lanes = min(lanes, rows, _CPU_SEARCH_LANES if searching else rows)
        # One program serves many batches of searches, so a small batch does not make it cheap.
        work = max(n_rows, _TINY_BLOCK) * cost if searching else n_rows * cost // _USUAL_STEPS
        most = Effort.LOOPS if searching else Effort.FULL
        effort = effort_for(memory, work, most) if n_rows <= FEW_ROWS else Effort.FULL
        return Plan(rows, lanes, 1, effort)
    # Blocks grow by fours, so that few shapes are compiled.
    rows = _SMALL_BLOCK * 4 ** -(-(max(n_rows - 1, 0) // _SMALL_BLOCK).bit_length() // 2)
    rows = min(rows, _LARGEST_BLOCK, _round_down(memory // _SLAB_SHARE // width))
    return Plan(
        rows, min(rows, _round_down(memory // _TEMPORARY_BYTES // cost)), _ACCELERATOR_BURST
    )
