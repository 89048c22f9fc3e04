"""Controllers at work on a rig, or on a simulator that JAX cannot trace."""

from ._controller import Controller
from ._fmu import FMU
from ._run import Record, run
from ._step_test import StepTest, step_test

__all__ = ["FMU", "Controller", "Record", "StepTest", "run", "step_test"]
