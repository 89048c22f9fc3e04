"""How much a program may spend on its compilation in order to run faster."""

import enum


class OptimisationLevel(enum.IntEnum):
    """Each level repays itself from some size on. Only the first has derivatives."""

    DIFFERENTIABLE = enum.auto()
    FEW = enum.auto()  # loops, too few to lay their carry out for SIMD
    SOME = enum.auto()
    MANY = enum.auto()  # the runs go `in_lanes`
    MILLIONS = enum.auto()  # and so do the radii
