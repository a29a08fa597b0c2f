"""Edge multiscale finite elements for reaction–diffusion–convection in rough media."""

# Importing a module registers its strategies.
import msfem.edge_bases.hierarchical
import msfem.edge_bases.wavelet
import msfem.integrators.etdrk
import msfem.integrators.euler
import msfem.integrators.imex_rk
import msfem.local_solvers.banded  # noqa: F401
from msfem import media
from msfem.edge_bases.base import EdgeBasis
from msfem.effective.bounds import effective_diffusion
from msfem.exceptions import AccuracyWarning, InputError, SolverError
from msfem.fine.box import box
from msfem.fine.lookup import lookup
from msfem.fine.refinement import refine
from msfem.integrators.base import TimeIntegrator
from msfem.integrators.system import System
from msfem.local_solvers.base import LocalSolver
from msfem.model.model import Model, discretize, solve, steady
from msfem.patches.cell import CoarseCell
from msfem.patches.grid import CoarseGrid
from msfem.patches.patch import Patch
from msfem.patches.unity import partition_of_unity
from msfem.patches.workers import Workers
from msfem.problem.boundary import Closed, Dirichlet, Neumann, Periodic, Robin
from msfem.problem.coefficients import Diagonal, Tensor
from msfem.problem.flow import Dispersion, PointSources
from msfem.problem.problem import Problem, Species
from msfem.reactions.base import Reaction
from msfem.reactions.builtin import AllenCahn, Fisher, GrayScott, Schnakenberg
from msfem.readers.fields import read_cell_size, read_field
from msfem.readers.meshes.reader import read_mesh
from msfem.registry import available
from msfem.results.frame import Frame
from msfem.results.norms import errors
from msfem.results.observers import Flux, FreeEnergy, Mass, MaxNorm, Probe, Range, Recorder
from msfem.results.solution import Solution
from msfem.spaces.adapted.space import AdaptedSpace
from msfem.spaces.base import CoarseSpace
from msfem.spaces.basis import Basis, Block
from msfem.spaces.edge.space import EdgeSpace
from msfem.spaces.fine import FineSpace
from msfem.spaces.nodal import MsFEMSpace, PolynomialSpace, dirichlet_lift
from msfem.study import Study, convergence_study

__all__ = [
    "AccuracyWarning",
    "AdaptedSpace",
    "AllenCahn",
    "Basis",
    "Block",
    "Closed",
    "CoarseCell",
    "CoarseGrid",
    "CoarseSpace",
    "Diagonal",
    "Dirichlet",
    "Dispersion",
    "EdgeBasis",
    "EdgeSpace",
    "FineSpace",
    "Fisher",
    "Flux",
    "Frame",
    "FreeEnergy",
    "GrayScott",
    "InputError",
    "LocalSolver",
    "Mass",
    "MaxNorm",
    "Model",
    "MsFEMSpace",
    "Neumann",
    "Patch",
    "Periodic",
    "PointSources",
    "PolynomialSpace",
    "Probe",
    "Problem",
    "Range",
    "Reaction",
    "Recorder",
    "Robin",
    "Schnakenberg",
    "Solution",
    "SolverError",
    "Species",
    "Study",
    "System",
    "Tensor",
    "TimeIntegrator",
    "Workers",
    "available",
    "box",
    "convergence_study",
    "dirichlet_lift",
    "discretize",
    "effective_diffusion",
    "errors",
    "lookup",
    "media",
    "partition_of_unity",
    "read_cell_size",
    "read_field",
    "read_mesh",
    "refine",
    "solve",
    "steady",
]
