"""Other ways to mitigate noise, to compare surrogates with on a simulated device.

Each function takes a circuit without parameters, one observable and a noise model. It takes
`shots` shots in all from a simulator that has exactly the model's noise, and returns an
`Estimate`. With `simulator="aer"` the shots come from `LayeredNoiseBackend`. With `"exact"` they
are drawn from the exact engine's distributions, which is much faster on up to 12 qubits.
"""

from .direct import unmitigated, zne
from .dual_operators import tem
from .sampling import importance_sampling, pec
from .shots import Estimate

__all__ = ["Estimate", "importance_sampling", "pec", "tem", "unmitigated", "zne"]
