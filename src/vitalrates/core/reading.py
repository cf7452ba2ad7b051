"""How a file was read, as every fit reports it."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

from vitalrates.core.names import bare, normal

MOST_LISTED = 50  # rows


def listed(items: Sequence[Any], most: int = MOST_LISTED) -> str:
    return ", ".join(map(str, items[:most])) + ", ..." * (len(items) > most)


def rows_set_aside(reason: str, rows: list[int]) -> dict[str, Any]:
    return {"reason": reason, "count": len(rows), "rows": rows[:MOST_LISTED]}


def _span(names: Sequence[str]) -> str:
    return ", ".join(names) if len(names) <= 8 else f"{names[0]} to {names[-1]}"


@dataclass(frozen=True, kw_only=True)
class Reading:
    source: str
    rows: int  # that were used
    counts: dict[str, int]  # of animals, occasions and the like
    roles: dict[str, list[str]]  # the columns that took each role
    dates: list[str] = field(default_factory=list)  # the first and the last
    # Each has a `reason`, a `count` of rows, and the numbers of the first of those `rows`.
    set_aside: list[dict[str, Any]] = field(default_factory=list)
    unused: list[str] = field(default_factory=list)
    empty: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    def without(self, reason: str, rows: Iterable[int], **counts: int) -> Self:
        """With these rows set aside too, and the `counts` that remain."""
        rows = sorted(set(map(int, rows)))
        return replace(
            self,
            rows=self.rows - len(rows),
            counts=self.counts | counts,
            set_aside=[*self.set_aside, rows_set_aside(reason, rows)],
        )

    def with_covariates(self, names: Collection[str]) -> Self:
        """With the columns that a model names no longer unused. `mass` names `mass1` too."""
        wanted = set(map(normal, names))
        used = [
            name
            for name in self.unused
            if wanted & {normal(name), normal(bare(name)), normal(name).rstrip("0123456789")}
        ]
        if not used:
            return self
        return replace(
            self,
            roles=self.roles | {"covariates": used},
            unused=[name for name in self.unused if name not in used],
        )

    def to_dict(self) -> dict[str, Any]:
        return dict(vars(self))

    def parts(self) -> list[tuple[str, str]]:
        counts = {"rows": self.rows} | self.counts
        roles = [
            role if names == [role] else f"{role} = {_span(names)}"
            for role, names in self.roles.items()
        ]
        aside = [
            f"{one['count']:,} for {one['reason']} (row {listed(one['rows'], 10)})"
            for one in self.set_aside
        ]
        parts = {
            "found": ", ".join(f"{name} {count:,}" for name, count in counts.items()),
            "columns": "; ".join(roles),
            "dates": " to ".join(self.dates),
            "set aside": "; ".join(aside),
            "unused": listed(self.unused, 20),
            "empty": listed(self.empty, 20),
        }
        shown = [*parts.items(), *(("note", remark) for remark in self.remarks)]
        return [(name, text) for name, text in shown if text]

    def lines(self) -> list[str]:
        return [f"Read {self.source}", *(f"  {name:<11}{text}" for name, text in self.parts())]


class UnusableGroup(NamedTuple):
    """Stands for a group's data where they cannot be read, so that the other groups can go on."""

    error: str
    reading: Reading
