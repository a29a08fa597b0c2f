"""Contract tests for the five interfaces. They need Hypothesis, and raise `AssertionError`."""

from msfem.optional import require

require("hypothesis", "msfem.testing")

from msfem.testing.edge_basis_contract import check_edge_basis  # noqa: E402
from msfem.testing.integrator_contract import check_integrator  # noqa: E402
from msfem.testing.reaction_contract import check_reaction  # noqa: E402
from msfem.testing.solver_contract import check_local_solver  # noqa: E402
from msfem.testing.space_contract import check_space  # noqa: E402
from msfem.testing.strategies import fields, meshes, problems  # noqa: E402

__all__ = [
    "check_edge_basis",
    "check_integrator",
    "check_local_solver",
    "check_reaction",
    "check_space",
    "fields",
    "meshes",
    "problems",
]
