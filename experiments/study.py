"""What the experiments share: a command line, resumable runs, and writing results."""

import argparse
import dataclasses
import json
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import phi4rg
from phi4rg.analysis.tables import table
from phi4rg.results.runs import Run
from phi4rg.store.exports import write_csv
from phi4rg.store.figures import save_figure
from phi4rg.store.files import write_json

Value = TypeVar("Value")
Row = dict[str, Any]

COMMITTED = Path(__file__).parent / "results"


@dataclasses.dataclass(frozen=True)
class Study:
    """Runs go to `work`, where the same command finds them again; tables go to `results`."""

    full: bool
    work: Path
    results: Path

    def pick(self, quick: Value, full: Value) -> Value:
        """The value for this setting."""
        return full if self.full else quick

    def run(self, name: str, stage: str, experiment: Any = None, **settings: Any) -> Run:
        """A stage, started, resumed or found finished."""
        run = phi4rg.run_stage(stage, experiment, out=self.work / name, plots=False, **settings)
        for warning in run.summary["warnings"]:
            print(f"{name}: {warning}")
        return run

    def native(self, size: int) -> Run:
        """A critical ensemble sampled on the lattice itself."""
        n = self.pick(max(200, 2**15 // size), 5000)
        return self.run(f"native-{size}", "sample", L=size, n=n, seed=1000 + size)

    def keep(self, name: str, compute: Callable[[], Any]) -> Any:
        """`compute()`, a JSON value, done only once."""
        path = self.work / f"{name}.json"
        if not path.exists():
            write_json(path, {"value": compute()})
        return json.loads(path.read_text())["value"]

    def table(self, name: str, rows: Sequence[Row]) -> None:
        """Write and show a table. An estimate is shown as 0.610(2), and written as two columns."""
        write_csv(self.results / f"{name}.csv", [_flat(row) for row in rows])
        heads = list({key: None for row in rows for key in row})
        body = [[_shown(row.get(key)) for key in heads] for row in rows]
        print(f"\n{name}\n{table([heads, *body])}", flush=True)

    def figure(self, name: str, figure: Any) -> None:
        """Write a figure."""
        save_figure(figure, self.results / f"{name}.png")


def _flat(row: Row) -> Row:
    flat: Row = {}
    for key, x in row.items():
        flat |= {key: x["value"], f"{key}_error": x["error"]} if isinstance(x, dict) else {key: x}
    return {key: float(f"{x:.7g}") if isinstance(x, float) else x for key, x in flat.items()}


def _shown(value: Any) -> str:
    if isinstance(value, dict) or value is None:
        return phi4rg.with_error(value)
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def command_line(
    description: str | None, parts: Mapping[str, Callable[[Study], None]], sites: int = 0
) -> None:
    """Run the parts that the command line names, or all. `sites` is for `set_up_backend`."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("setting", choices=["quick", "full"], help="full rewrites results/")
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--work", type=Path, default=Path("runs/experiments"))
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {min(unknown)}; use {', '.join(parts)}")
    full, work = arguments.setting == "full", arguments.work / arguments.setting
    study = Study(full, work, COMMITTED if full else work / "results")
    phi4rg.set_up_backend(sites=sites)
    try:
        for name in arguments.parts or parts:
            parts[name](study)
    except phi4rg.UserError as error:
        sys.exit(f"error: {error}")
    print(f"\nTables and figures are in {study.results}")
