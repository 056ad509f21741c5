"""A model of the counts: components on the sky, and terms that are linear in their coefficients."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from reconstruction.imaging.likelihood.kernels import Rows, tangents_of
from telescope_sim.arrays import Booleans, Floats, Integers
from telescope_sim.modulation.geometry import normalized, separation

Part = Literal["level", "variation", "response", "variability", "envelope", "texture"]
BACKGROUND_PARTS: tuple[Part, ...] = ("level", "variation")


@dataclass(frozen=True, eq=False)
class Components:
    """Point sources and round Gaussian clouds.

    Attributes
    ----------
    directions : ndarray, shape (n, 3)
    flux : ndarray, shape (n, groups)
        photons/cm2/s.
    width : ndarray, shape (n,)
        Standard deviation, rad; 0 for a point.
    pinned : ndarray of bool, shape (n,)
        Whether only the flux is free.
    """

    directions: Floats
    flux: Floats
    width: Floats
    pinned: Booleans

    @classmethod
    def dark(
        cls, directions: Floats, groups: int, width: Floats | float = 0.0, *, pinned: bool = False
    ) -> "Components":
        """Return components that have no flux yet."""
        count = len(directions)
        return cls(
            np.array(directions, float, order="C").reshape(count, 3),
            np.zeros((count, groups)),
            np.zeros(count) + width,
            np.full(count, pinned),
        )

    def __len__(self) -> int:
        return len(self.width)

    def __getitem__(self, index: Integers | Booleans | list[int]) -> "Components":
        return Components(
            self.directions[index], self.flux[index], self.width[index], self.pinned[index]
        )

    def __add__(self, other: "Components") -> "Components":
        pairs = ((getattr(self, each.name), getattr(other, each.name)) for each in fields(self))
        return Components(*map(np.concatenate, pairs))

    def without(self, index: int | Integers) -> "Components":
        return self[np.delete(np.arange(len(self)), index)]

    @property
    def is_point(self) -> Booleans:
        return self.width == 0

    @property
    def total_flux(self) -> Floats:
        return self.flux.sum(axis=1)

    @cached_property
    def separations(self) -> Floats:
        """Angles between the components, rad; infinite on the diagonal."""
        angles = separation(self.directions[:, None], self.directions)
        np.fill_diagonal(angles, np.inf)
        return angles

    @cached_property
    def tangents(self) -> Floats:
        """The two directions in which each component is moved, shape (2, n, 3)."""
        return tangents_of(self.directions)

    @property
    def free(self) -> Booleans:
        """Which parameters are fitted, shape (n, groups + 3): fluxes, two offsets and width."""
        free = np.ones((len(self), self.flux.shape[1] + 3), bool)
        free[self.pinned, -3:] = False
        free[self.is_point, -1] = False
        return free

    def clusters(self, link: float, eligible: Booleans) -> list[Integers]:
        """Return the eligible components in clusters, linked where within `link` of touching."""
        members = np.flatnonzero(eligible)
        near = self[members].separations < link + self.width[members] + self.width[members, None]
        if not near.any():
            return list(members[:, None])
        count, label = connected_components(near, directed=False)
        return [members[label == each] for each in range(count)]

    def merged(self) -> "Components":
        """Return the one Gaussian that has the flux, centroid and spread of all."""
        shares = self.total_flux / self.total_flux.sum()
        center = normalized(shares @ self.directions)
        spread = shares @ (separation(self.directions, center) ** 2 / 2 + self.width**2)
        cloud = Components.dark(center[None], self.flux.shape[1], np.sqrt(max(spread, 0)))
        return replace(cloud, flux=self.flux.sum(axis=0, keepdims=True))

    def lattice(self, reach: Floats, spacing: float) -> Floats:
        """Return the nodes of a square lattice that lie within `reach` of any component."""
        span = np.ceil((separation(self.directions, self.directions[0]) + reach).max() / spacing)
        offsets = np.mgrid[-span : span + 1, -span : span + 1].reshape(2, -1).T * spacing
        nodes = normalized(self.directions[0] + offsets @ self.tangents[:, 0])
        return nodes[(nodes @ self.directions.T > np.cos(reach)).any(axis=1)]


@dataclass(frozen=True, eq=False)
class Terms:
    """Counts ``columns @ coefficients``, with independent Gaussian priors around zero.

    Attributes
    ----------
    columns : csr_array, shape (rows, n)
    precision : ndarray, shape (n,)
        One over the variance of each prior; 0 for a free coefficient.
    cost : float
        What having these terms adds to the deviance when models are compared.
    details : mapping
        What the module that made the terms wants to remember of them.
    """

    columns: sparse.csr_array
    precision: Floats
    cost: float = 0.0
    details: Mapping[str, Any] = field(default_factory=dict)

    @cached_property
    def prior_variance(self) -> Floats:
        """The variance of each row's counts under the priors."""
        return self.columns.power(2) @ (1 / self.precision)

    @classmethod
    def joined(cls, parts: list["Terms"], **details: Any) -> "Terms | None":
        """Return several terms as one, or None if there are none."""
        if not parts:
            return None
        columns = sparse.hstack([part.columns for part in parts], format="csr")
        precision = np.concatenate([part.precision for part in parts])
        return cls(columns, precision, sum(part.cost for part in parts), details)


@dataclass(frozen=True, eq=False)
class Design:
    """The terms of a model side by side."""

    terms: Mapping[Part, Terms]

    @cached_property
    def columns(self) -> sparse.csr_array:
        blocks = [terms.columns for terms in self.terms.values()]
        return blocks[0] if len(blocks) == 1 else sparse.hstack(blocks, format="csr")

    @cached_property
    def rows(self) -> Rows:
        return Rows.of(self.columns)

    @cached_property
    def precision(self) -> Floats:
        return np.concatenate([terms.precision for terms in self.terms.values()])

    @cached_property
    def places(self) -> dict[Part, slice]:
        """Where the coefficients of each part lie."""
        ends = np.cumsum([0, *(len(terms.precision) for terms in self.terms.values())])
        return {part: slice(ends[i], ends[i + 1]) for i, part in enumerate(self.terms)}


@dataclass(frozen=True, eq=False)
class Model:
    """Parameters are ordered: the coefficients, then the free ones of each component."""

    components: Components
    design: Design
    coefficients: Floats

    def with_components(self, components: Components) -> "Model":
        return replace(self, components=components)

    def with_terms(self, part: Part, terms: Terms | None, start: Floats | None = None) -> "Model":
        """Return the model with one part replaced, or removed; `start` defaults to zeros."""
        kept = {name: each for name, each in self.design.terms.items() if name != part}
        values = [self.coefficients[self.design.places[name]] for name in kept]
        if terms is not None:
            kept[part] = terms
            values.append(np.zeros(len(terms.precision)) if start is None else start)
        return Model(self.components, Design(kept), np.concatenate(values))

    def counts_of(self, *parts: Part) -> Floats:
        """Return the counts that some parts contribute."""
        return self.design.rows.times(self.coefficients * self.in_parts(*parts))

    def in_parts(self, *parts: Part) -> Booleans:
        """Return which coefficients belong to some parts."""
        inside = np.zeros(len(self.coefficients), bool)
        for part in parts:
            inside[self.design.places.get(part, slice(0))] = True
        return inside

    def penalty_of(self, *parts: Part) -> float:
        """Return what the priors and costs of some parts add to the deviance."""
        prior = self.design.precision @ (self.coefficients * self.in_parts(*parts)) ** 2
        terms = self.design.terms
        return float(prior + sum(terms[part].cost for part in parts if part in terms))

    def parameter_index(self) -> Integers:
        """Return the place of each of `Components.free` among the parameters; -1 if fixed."""
        free = self.components.free
        return np.where(free, len(self.coefficients) + np.cumsum(free).reshape(free.shape) - 1, -1)
