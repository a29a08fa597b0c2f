"""Contract tests for the five interfaces. They need Hypothesis, and raise `AssertionError`."""

from msfem.optional import require

require("hypothesis", "msfem.testing")

from msfem.testing.contracts import (  # noqa: E402
    check_edge_basis,
    check_integrator,
    check_local_solver,
    check_reaction,
)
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
