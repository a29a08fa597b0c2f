"""Edge multiscale finite elements for reaction–diffusion–convection in rough media."""

# Importing a module registers its strategies.
import msfem.aliases
import msfem.linalg.banded
import msfem.multiscale.edge_bases.hierarchical
import msfem.multiscale.edge_bases.wavelet
import msfem.timestepping.integrators.etdrk
import msfem.timestepping.integrators.euler
import msfem.timestepping.integrators.imex_rk
import msfem.timestepping.integrators.tr_bdf2  # noqa: F401
from msfem import media
from msfem.adjoint.gradient import Gradient
from msfem.exceptions import AccuracyWarning, InputError, SolverError
from msfem.fem.box import box
from msfem.fem.lookup import lookup
from msfem.fem.refinement import refine
from msfem.linalg.solver import LocalSolver
from msfem.model.model import Model, discretize, solve, steady
from msfem.multiscale.adapted.space import AdaptedSpace
from msfem.multiscale.basis import Basis, Block
from msfem.multiscale.cell import CoarseCell
from msfem.multiscale.edge.space import EdgeSpace
from msfem.multiscale.edge_bases.base import EdgeBasis
from msfem.multiscale.fine_space import FineSpace
from msfem.multiscale.grid import CoarseGrid
from msfem.multiscale.nodal_spaces import MsFEMSpace, PolynomialSpace, dirichlet_lift
from msfem.multiscale.patch import Patch
from msfem.multiscale.space import CoarseSpace
from msfem.multiscale.unity import partition_of_unity
from msfem.multiscale.workers import Workers
from msfem.problem.boundary import Closed, Dirichlet, Neumann, Periodic, Robin
from msfem.problem.coefficients import Diagonal, Tensor
from msfem.problem.flow import Dispersion, PointSources
from msfem.problem.nonlinear import Nonlinear
from msfem.problem.problem import Problem, Species
from msfem.problem.reactions.base import Reaction
from msfem.problem.reactions.builtin import AllenCahn, Fisher, GrayScott, Schnakenberg
from msfem.problem.series import Series
from msfem.readers.fields import read_cell_size, read_field
from msfem.readers.meshes.reader import read_mesh
from msfem.reduction.system import System
from msfem.registry import available
from msfem.results.frame import Frame
from msfem.results.norms import errors
from msfem.results.observations import Observations
from msfem.results.observers import Flux, FreeEnergy, Mass, MaxNorm, Probe, Range, Recorder
from msfem.results.solution import Solution
from msfem.studies.convergence import Study, convergence_study
from msfem.studies.effective import effective_diffusion
from msfem.studies.ensemble import ensemble
from msfem.studies.ensemble_result import Ensemble
from msfem.studies.fit import fit
from msfem.studies.fit_result import Fit
from msfem.timestepping.integrators.base import TimeIntegrator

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
    "Ensemble",
    "FineSpace",
    "Fisher",
    "Fit",
    "Flux",
    "Frame",
    "FreeEnergy",
    "Gradient",
    "GrayScott",
    "InputError",
    "LocalSolver",
    "Mass",
    "MaxNorm",
    "Model",
    "MsFEMSpace",
    "Neumann",
    "Nonlinear",
    "Observations",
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
    "Series",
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
    "ensemble",
    "errors",
    "fit",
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
