"""From rows of scores to each system's means, and its paired differences from the first."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from diffaec.corpora.calls import DOUBLE_TALK, FAR_END_ONLY, NEAR_END_ONLY
from diffaec.evaluation import tables
from diffaec.evaluation.intervals import Estimate, estimate

# Each figure's measure, and the scenario that it is of.
RATINGS = {
    "far echo MOS": ("echo_mos", FAR_END_ONLY),
    "double echo MOS": ("echo_mos", DOUBLE_TALK),
    "double other MOS": ("other_mos", DOUBLE_TALK),
    "near other MOS": ("other_mos", NEAR_END_ONLY),
}
MEAN_MOS, ERLE, TALKER_LEVEL = "mean MOS", "ERLE, dB", "talker level, dB"
OTHERS = {
    ERLE: "erle_db",
    TALKER_LEVEL: "talker_level_db",
    "PESQ": "pesq",
    "STOI": "stoi",
    "SI-SDR, dB": "si_sdr_db",
    "filter ERLE, dB": "filter_erle_db",
    "S_PF, dB": "s_pf_db",
}


class Figure(NamedTuple):
    system: str
    name: str
    calls: int
    value: Estimate
    difference: Estimate | None  # from the first system, over the calls and seeds that both have
    seeds: int = 0  # of a comparison


def _grids(rows: Sequence[Mapping[str, Any]], system: str, call: str) -> dict[str, dict[str, np.ndarray]]:
    """For each system and figure, its values (seeds, calls)."""
    seeds, calls = (
        {name: index for index, name in enumerate(dict.fromkeys(row.get(key) for row in rows))}
        for key in ("seed", call)
    )
    sources: dict[str, tuple[str, str | None]] = {
        **RATINGS,
        **{name: (measure, None) for name, measure in OTHERS.items()},
    }
    grids = {
        each: {name: np.full((len(seeds), len(calls)), np.nan) for name in sources}
        for each in dict.fromkeys(row[system] for row in rows)
    }
    for row in rows:
        for name, (measure, scenario) in sources.items():
            if row[measure] is not None and scenario in (None, row["scenario"]):
                grids[row[system]][name][seeds[row.get("seed")], calls[row[call]]] = row[measure]
    for grid in grids.values():
        grid[MEAN_MOS] = np.stack([grid[name] for name in RATINGS])
    return grids


def figures(
    rows: Sequence[Mapping[str, Any]], system: str, call: str, effects: Mapping[str, tuple[str, str]] | None = None
) -> Iterator[Figure]:
    """`system` and `call` are the rows' keys for those. The talker's level stands wherever the echo removed does.

    With `effects`, the figures are of those instead: each is the paired difference of two systems.
    """
    grids, seeds = _grids(rows, system, call), len({row["seed"] for row in rows if "seed" in row})
    known = {name for grid in grids.values() for name, values in grid.items() if not np.isnan(estimate(values).mean)}
    shown = [
        name for name in (*RATINGS, MEAN_MOS, *OTHERS) if name in known or (name == TALKER_LEVEL and ERLE in known)
    ]
    if effects is not None:
        grids = {label: {name: grids[a][name] - grids[b][name] for name in shown} for label, (a, b) in effects.items()}
    for index, (each, grid) in enumerate(grids.items()):
        for name in shown:
            calls = int((~np.isnan(grid[name]).any(-2)).reshape(-1, grid[name].shape[-1]).any(0).sum())
            difference = estimate(grid[name] - next(iter(grids.values()))[name]) if index and not effects else None
            yield Figure(each, name, calls, estimate(grid[name]), difference, seeds)


def _rows(found: Sequence[Figure], title: str, sign: str) -> list[list[str]]:
    systems = list(dict.fromkeys(each.system for each in found))
    compared = dict.fromkeys(f"{each.system} − {systems[0]}" for each in found if each.difference)
    of_calls = " over calls only: one seed says nothing of the seeds' spread" * any(each.seeds == 1 for each in found)
    rows = [[f"{title} [95 % interval{of_calls}]", "calls", *systems, *compared]]
    for name in dict.fromkeys(each.name for each in found):
        row, digits = [each for each in found if each.name == name], 3 if name == "STOI" else 2
        cells = [each.value.text(digits, sign) or "not measured" for each in row]
        cells += [each.difference.text(digits, "+") for each in row if each.difference]
        rows.append([name, str(max(each.calls for each in row)), *cells])
    return rows


def table(found: Sequence[Figure], format: str = "markdown", effects: Sequence[Figure] = ()) -> str:
    """CSV has a row of numbers for each system or effect, and figure.

    The others have a column for each system and difference, and a second table with one for each effect.
    """
    if format not in tables.FORMATS:
        raise ValueError(f"format must be one of {', '.join(tables.FORMATS)}, got {format!r}")
    if format == "csv":
        seeds = ["seeds"] * any(each.seeds for each in found)
        header = ["system", "figure", "calls", *Estimate._fields, *(f"difference_{name}" for name in Estimate._fields)]
        rows: list[list[Any]] = [header + seeds]
        for each in (*found, *effects):
            numbers = ("" if np.isnan(x) else x for x in (*each.value, *(each.difference or [np.nan] * 3)))
            rows.append([*each[:3], *numbers, *[each.seeds] * len(seeds)])
        return tables.as_csv(rows)
    parts = [_rows(found, "mean", ""), *([_rows(effects, "effect", "+")] if effects else [])]
    return "\n".join(map(tables.markdown if format == "markdown" else tables.latex, parts))
