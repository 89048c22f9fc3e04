"""The paper's theory as functions, and the constants that `certify` can be given."""

from .analysis.certificates._paper import Corollary1, contraction_rate, lyapunov_constants
from .analysis.certificates._supplied import Constants

__all__ = ["Constants", "Corollary1", "contraction_rate", "lyapunov_constants"]
