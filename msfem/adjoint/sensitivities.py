"""The derivatives of the misfit by the fine matrices, loads and initial values."""

import numpy as np

from msfem.adjoint.laws import ScaleSensitivities
from msfem.adjoint.products import Products
from msfem.arrays import Array
from msfem.reduction.reduced_system import ReducedSystem


class Sensitivities:
    """Adds up what each operation of a run contributes. Each list has an entry per species.

    A vector `weights` is the derivative of the misfit by the result of an operation. The state is
    c = own + W a(t), as `Galerkin` says, and W depends on the capacity.

    Attributes:
        masses: By M_h.
        stiffnesses: By A_h.
        loads: By a load on the basis that is constant in time.
        initial: By the nodal values at t = 0.
        scales: By the scales of laws; this one serves all species.
    """

    def __init__(self, system: ReducedSystem) -> None:
        self.system, self._species = system, system.model.species
        self.masses, self.stiffnesses = ([*map(Products, self._species)] for _ in range(2))
        self.loads = [np.zeros(each.size) for each in self._species]
        self.initial = np.zeros_like(system.query.start)
        self.scales = ScaleSensitivities(system)
        self._overlaps = [np.zeros((g.size, len(g.loads) - g.size)) for g in self._species]

    def add_mass(self, weights: Array, c: Array) -> None:
        """Count the product M c."""
        for products, part in zip(self.masses, self.system.parts, strict=True):
            products.add(weights[part], c[part])

    def add_stored(
        self, weights: Array, start: Array, end: Array, times: tuple[float, float]
    ) -> list[Array]:
        """Count the change of the stored amounts, and return the derivatives by both states."""
        system, by_states, plain = self.system, [], weights.copy()
        for s in system.query.laws.storages:
            plain[system.parts[s]] = 0.0
        self.add_mass(plain, end - start)
        of_mass = system.mass(weights)
        for sign, c, t in zip((-1, 1), (start, end), times, strict=True):
            by_states.append(sign * of_mass)
            if (excess := system._storage_jacobian(c, t)) is not None:
                by_states[-1] += sign * (weights @ excess)
                self.scales.add_amounts(sign * weights, c, t)
                self.add_coefficients(by_states[-1] - sign * system.mass(plain), t)
        return by_states

    def add_stiffness(self, weights: Array, c: Array) -> None:
        """Count the product A c."""
        for products, part in zip(self.stiffnesses, self.system.parts, strict=True):
            products.add(weights[part], c[part])

    def add_shifted(self, weights: Array, shift: float, c: Array) -> None:
        """Count the product (M + `shift` · A) c."""
        self.add_mass(weights, c)
        self.add_stiffness(shift * weights, c)

    def add_boundary_load(self, weights: Array, t: float) -> None:
        """Count the load of the boundary data, which has the term −A (G − P W) a(t)."""
        lifts, system = self._lifts(t), self.system
        for products, part, lift in zip(self.stiffnesses, system.parts, lifts, strict=True):
            products.add(-weights[part], lift)
        if self._has_overlap:
            self.add_coefficients(-system.transposed().stiffness(weights), t)

    def add_load(self, weights: Array, c: Array, t: float, boundary_time: float) -> Array:
        """Count the load f(c, t), and return the derivative by c."""
        for total, part in zip(self.loads, self.system.parts, strict=True):
            total += weights[part]
        self.add_boundary_load(weights, boundary_time)
        self.scales.add_losses(-weights, c, t)
        self.add_coefficients(by_state := self.system.jacobian(c, t).rmatvec(weights), t)
        return by_state

    def add_coefficients(self, weights: Array, t: float) -> None:
        """Count the coefficients of the bases at time t, c − W a(t)."""
        for s, lift in enumerate(self._lifts(t) if self._has_overlap else ()):
            own = weights[self.system.parts[s]]
            self._overlaps[s] -= np.outer(own, lift[self._species[s].size :])

    def add_start(self, weights: Array, c: Array) -> None:
        """Count the projection of the initial values to the state c. This comes last."""
        system = self.system
        self.add_coefficients(-weights, 0.0)
        missed = system.query.start - system.nodal_values(c, 0.0)
        for s, (galerkin, part) in enumerate(zip(self._species, system.parts, strict=True)):
            grid, modes = galerkin.grid, self._overlaps[s].shape[1]
            own = np.pad(galerkin.solve_mass(weights[part]), (0, modes))
            self.masses[s].add_fields(field := galerkin.basis.expand(grid, own), missed[s])
            shares = [cell.mass() @ field[cell.region.nodes] for cell in grid.cells]
            self.initial[s] += grid.partition.gather(shares)
            # δW = M⁻¹Pᵀ δM_h (G − P W). With constant data, u is the same for any W.
            for unit in np.eye(modes) if grid.equation.boundary.data_vary else ():
                lift = galerkin.coefficients(np.zeros(galerkin.size), unit)
                self.masses[s].add(galerkin.solve_mass(self._overlaps[s] @ unit), lift)

    @property
    def _has_overlap(self) -> bool:
        return any(each.grid.equation.boundary.data_vary for each in self._species)

    def _lifts(self, t: float) -> list[Array]:
        """Return the coefficients of the state zero at time t."""
        coefficients = self.system.coefficients(np.zeros(self.system.parts[-1].stop), t)
        return [coefficients[part] for part in self.system.reconstruction.parts.values()]
