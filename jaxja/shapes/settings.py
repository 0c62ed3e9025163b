"""The choices that change the result of a match."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Literal, get_args

from jaxja.problem.checks import MAX_SIZE, check_option

_MAX_REFINE = 5000

Metric = Literal["euclidean", "geodesic"]
Energy = Literal["stretched", "shape", "intrinsic", "distances"]
Method = Literal["relaxation", "exact", "quick"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """How shapes are matched.

    Attributes:
        points: how many points the relaxation matches.
        refine: how many farthest points the match is extended to.
        metric: ``"euclidean"``, or ``"geodesic"`` for shapes that bend.
        reflections: whether a shape may be mirrored to fit.
        method: ``"relaxation"``; ``"exact"`` to add branch and bound; or ``"quick"``, which
            skips the relaxation and so has no bound.
        gap: stop once the match of the first ``points`` is proven within this of the best;
            by default 0.01, or 0 for the exact method.
        time_limit: seconds of branch and bound for one pair, or None.
        check_pose: let a pose that fits the surfaces better overrule the certified one.
        seed: of the search.
        energy: what the certified match minimises: ``"stretched"``, ``"shape"``, ``"intrinsic"``
            or ``"distances"``. By default the first, or the third for the geodesic metric, unless a
            folder began otherwise.
        partial: one shape may be a fragment of the other. By default, only one that clearly is.
        scale: compare shapes whatever their size. If false, the files' own units are kept.
        outer: use only what can be seen from outside, as of a hollow CT scan. By default, an inner
            surface is left out where the other specimens have none.
    """

    points: int = 50
    refine: int = 400
    metric: Metric = "euclidean"
    reflections: bool = True
    method: Method = "relaxation"
    gap: float | None = None
    time_limit: float | None = None
    check_pose: bool = True
    seed: int = 0
    energy: Energy | None = None
    partial: bool | None = None
    scale: bool = True
    outer: bool | None = None

    def __post_init__(self) -> None:
        if not 4 <= self.points <= MAX_SIZE:
            raise ValueError(f"points must be from 4 to {MAX_SIZE}, not {self.points}")
        if not self.points <= self.refine <= _MAX_REFINE:
            raise ValueError(
                f"refine must be from points ({self.points}) to {_MAX_REFINE}, not {self.refine}"
            )
        if self.metric not in ("euclidean", "geodesic"):
            raise ValueError(f'metric must be "euclidean" or "geodesic", not {self.metric!r}')
        if self.method not in ("relaxation", "exact", "quick"):
            raise ValueError(
                f'method must be "relaxation", "exact" or "quick", not {self.method!r}'
            )
        check_option("gap", self.gap)
        check_option("time_limit", self.time_limit)
        if self.time_limit is not None and self.method != "exact":
            raise ValueError("a time limit needs the exact method")
        if self.energy not in (*get_args(Energy), None):
            raise ValueError(f"energy must be one of {get_args(Energy)}, not {self.energy!r}")
        if self.metric == "geodesic" and (self.rigid_cells or self.partial):
            raise ValueError(
                "the shape and stretched energies, and partial matching, need the euclidean metric"
            )
        if self.metric == "euclidean" and self.energy == "intrinsic":
            raise ValueError("the intrinsic energy needs the geodesic metric")

    @property
    def rigid_cells(self) -> bool:
        return self.energy in ("stretched", "shape")

    @property
    def stretches(self) -> bool:
        """A fragment has other principal axes than its whole, so neither is stretched."""
        return self.energy == "stretched" and not self.partial

    @property
    def finds_fragments(self) -> bool:
        return self.partial is None and self.rigid_cells

    @property
    def finds_hollows(self) -> bool:
        return self.outer is None and self.rigid_cells

    @property
    def for_fragments(self) -> "Settings":
        return dataclasses.replace(self, partial=True)

    @property
    def fields(self) -> dict[str, Any]:
        """As they are stored, where a choice that is left to jaxja stands as off."""
        return dataclasses.asdict(self) | {"partial": bool(self.partial), "outer": bool(self.outer)}

    def resolved(self, usual: Energy | None = None) -> "Settings":
        """The same settings with an energy, which is the ``usual`` one if none was named."""
        default = usual or ("intrinsic" if self.metric == "geodesic" else "stretched")
        return dataclasses.replace(self, energy=self.energy or default)


def overridden(settings: Settings | None, arguments: Mapping[str, Any]) -> Settings:
    """Settings with each field replaced for which there is an argument other than None."""
    if not isinstance(settings, Settings | None):
        raise TypeError(f"settings must be a jaxja.shapes.Settings, not {type(settings).__name__}")
    given = {field.name: arguments.get(field.name) for field in dataclasses.fields(Settings)}
    changes = {name: value for name, value in given.items() if value is not None}
    return dataclasses.replace(settings or Settings(), **changes)
