"""What the experiments share: a command line, resumable runs, and the writing of results.

An experiment consists of parts. Each is a function of a `Study`, and writes tables or figures.

    python -m experiments.NAME quick [PART ...]   # small statistics, into runs/experiments/quick
    python -m experiments.NAME full [PART ...]    # rewrites the files in experiments/results
"""

import argparse
import dataclasses
import json
import math
import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import phi4rg
from phi4rg.analysis.tables import table
from phi4rg.results.runs import Run
from phi4rg.store.documents import write_json
from phi4rg.store.exports import write_csv
from phi4rg.store.figures import save_figure

Value = TypeVar("Value")
Row = dict[str, Any]  # one line of a table, by column name
ValueAndError = dict[str, float]  # an estimate, with the keys "value" and "error"

COMMITTED_RESULTS = Path(__file__).parent / "results"


def value_and_error(value: float, error: float) -> ValueAndError:
    """Return an estimate in the form that `phi4rg.estimate` gives and that tables take."""
    return {"value": value, "error": error}


def pull(ours: Any, reference: Any) -> float:
    """Return the difference of two independent estimates, in units of its error."""
    return (ours["value"] - reference["value"]) / math.hypot(ours["error"], reference["error"])


def deviation_rows(level: Any, exact: Mapping[str, Sequence[float]]) -> list[Row]:
    """Return a row for each exact pair [value, error], with a cascade level's deviation from it."""
    estimates = level["observables"] | level["spectra"]
    rows = []
    for quantity, (exact_value, exact_error) in exact.items():
        ours = estimates[quantity]
        deviation = ours["value"] - exact_value
        statistical_error = math.hypot(ours["error"], exact_error)
        percent = 100 / abs(exact_value)
        rows.append(
            {
                "quantity": quantity,
                "percent": value_and_error(percent * deviation, percent * statistical_error),
                "systematic_percent": percent * ours["systematic"],
                "total_pull": deviation / math.hypot(statistical_error, ours["systematic"]),
            }
        )
    return rows


@dataclasses.dataclass(frozen=True)
class Study:
    """How much statistics an experiment takes, and where its files go.

    Attributes:
        full: whether it takes the statistics of the manual, rather than those of a quick look.
        work: the folder of its runs. The same command finds them there again, and resumes.
        results: the folder of its tables and figures.
    """

    full: bool
    work: Path
    results: Path

    def pick(self, quick: Value, full: Value) -> Value:
        """Return the first value in a quick study, and the second in a full one."""
        return full if self.full else quick

    def run(self, name: str, stage: str, experiment: str | None = None, **settings: Any) -> Run:
        """Run a stage in the folder `name`, unless it has finished, and print its warnings."""
        run = phi4rg.run_stage(stage, experiment, out=self.work / name, plots=False, **settings)
        for warning in run.summary["warnings"]:
            print(f"{name}: {warning}")
        return run

    def native(self, size: int) -> Run:
        """Return a critical ensemble that is sampled on the lattice itself, with no upscaling."""
        n = self.pick(max(200, 2**15 // size), 5000)
        return self.run(f"native-{size}", "sample", L=size, n=n, seed=1000 + size)

    def cached(self, name: str, compute: Callable[..., Any], *arguments: Any) -> Any:
        """Return `compute(*arguments)`. It is saved as JSON under `name`, and computed once."""
        path = self.work / f"{name}.json"
        if not path.exists():
            write_json(path, {"value": compute(*arguments)})
        return json.loads(path.read_text())["value"]

    def table(self, name: str, rows: Sequence[Row]) -> None:
        """Write and print a table. An estimate is printed as 0.610(2), and takes two columns."""
        write_csv(self.results / f"{name}.csv", [_csv_row(row) for row in rows])
        headings = list(dict.fromkeys(column for row in rows for column in row))
        body = [[_cell_text(row.get(column)) for column in headings] for row in rows]
        print(f"\n{name}\n{table([headings, *body])}", flush=True)

    def figure(self, name: str, figure: Any) -> None:
        """Write a matplotlib figure."""
        save_figure(figure, self.results / f"{name}.png")


def _csv_row(row: Row) -> Row:
    """Split each estimate into the columns NAME and NAME_error, and round to seven digits."""
    cells: Row = {}
    for column, cell in row.items():
        if isinstance(cell, dict):
            cells[column] = _rounded(cell["value"])
            cells[f"{column}_error"] = _rounded(cell["error"])
        else:
            cells[column] = _rounded(cell)
    return cells


def _rounded(cell: Any) -> Any:
    return float(f"{cell:.7g}") if isinstance(cell, float) else cell


def _cell_text(cell: Any) -> str:
    if isinstance(cell, dict) or cell is None:
        return phi4rg.with_error(cell)
    return f"{cell:.4g}" if isinstance(cell, float) else str(cell)


def command_line(
    description: str | None, parts: Mapping[str, Callable[[Study], None]], largest_volume: int = 0
) -> None:
    """Run the parts that the command line names, or all of them if it names none.

    Args:
        description: the text of `--help`.
        parts: the function of each part, by its name on the command line.
        largest_volume: the sites of the largest lattice, to which the allocator is suited.
    """
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("setting", choices=["quick", "full"], help="full rewrites results/")
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--work", type=Path, default=Path("runs/experiments"))
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {min(unknown)}; use {', '.join(parts)}")

    full = arguments.setting == "full"
    work = arguments.work / arguments.setting
    study = Study(full, work, results=COMMITTED_RESULTS if full else work / "results")
    phi4rg.set_up_backend(sites=largest_volume)
    try:
        for name in arguments.parts or parts:
            parts[name](study)
    except phi4rg.UserError as error:
        sys.exit(f"error: {error}")
    print(f"\nTables and figures are in {study.results}")


def command_line_by_dimension(
    description: str | None, make: Callable[[int, Path], None], dims: Collection[int], work: Path
) -> None:
    """Make shipped data for the dimensions that the command line names, or for all of them.

    Args:
        description: the text of `--help`.
        make: makes the data, given a dimension and the folder for its runs.
        dims: the dimensions that it can do.
        work: that folder, unless the command line names another.
    """
    choices = " or ".join(map(str, dims))
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("dims", nargs="*", type=int, metavar="DIM", help=choices)
    parser.add_argument("--work", type=Path, default=work)
    arguments = parser.parse_args()
    if unknown := set(arguments.dims) - set(dims):
        parser.error(f"this cannot be made in dim={min(unknown)}; use {choices}")

    phi4rg.set_up_backend()
    for dim in arguments.dims or dims:
        make(dim, arguments.work)
