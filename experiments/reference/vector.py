"""Means and spectra of N-component fields, from vector.c or from stored fields.

usage: vector.py N DIM L KAPPA LAM H SOURCE [OTHER]
SOURCE is vector.c's rows (*.f64, or - for a pipe), which give the means; or its fields, or a
fields.zarr with the components last, which give the spectra of spectra.py too; or a .json that this
script printed. With OTHER, it prints their differences.
chi, G_pmin and G are summed over the components, and U4 is 1 - <(m.m)^2> / (3 <m.m>^2).
"""

import json
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import fft

POINT = ("N", "dim", "L", "kappa", "lam", "h")
Point = dict[str, Any]
Summary = dict[str, list[float]]


def blocks(path: str, point: Point) -> Iterator[np.ndarray]:
    shape = (*[point["L"]] * point["dim"], point["N"])
    step = max(1, 2**21 // int(np.prod(shape)))
    if path.endswith(".zarr"):
        import zarr

        array: Any = zarr.open(path, mode="r")
        step = max(step, array.chunks[0])
        yield from (array[i : i + step].reshape(-1, *shape) for i in range(0, array.shape[0], step))
        return
    with open(path, "rb") as file:
        while data := file.read(4 * step * int(np.prod(shape))):
            yield np.frombuffer(data, "f4").reshape(-1, *shape)


def measure(source: Iterator[np.ndarray], point: Point) -> np.ndarray:
    """The rows of vector.c, followed by G and E in each octave."""
    dim, size = point["dim"], point["L"]
    axes, volume = tuple(range(-dim, 0)), size**dim
    modes = np.meshgrid(
        *[fft.fftfreq(size, 1 / size)] * (dim - 1), np.arange(size // 2 + 1), indexing="ij"
    )
    length = np.sqrt(sum(k**2 for k in modes)).ravel()
    lowest = (length == 1) & (np.sum(modes, axis=0).ravel() == 1)
    groups = np.stack(
        [lowest, *((2**j <= length) & (length < 2 ** (j + 1)) for j in range(int(np.log2(size))))],
        1,
    )
    weights, out = (groups / groups.sum(0) / volume).astype("f4"), []
    for block in source:
        phi = np.ascontiguousarray(np.moveaxis(block, -1, 0))
        square = (phi * phi).sum(0)
        hop = (phi * sum(np.roll(phi, shift, axis) for axis in axes for shift in (1, -1))).sum(0)
        density = (
            square + point["lam"] * (square - 1) ** 2 - point["kappa"] * hop - point["h"] * phi[0]
        )
        m = phi.mean(axes, dtype="f8")
        means = [
            m[0],
            (m * m).sum(0),
            *(f.mean(axes, dtype="f8") for f in (square, square**2, hop / (2 * dim), density)),
        ]
        G, E = (
            (abs(fft.rfftn(f, axes=axes)) ** 2).sum(0).reshape(len(block), -1) @ weights
            for f in (phi, density[None])
        )
        out.append(np.column_stack([*means, G, E[:, 1:]]))
    return np.concatenate(out)


def summarize(rows: np.ndarray, point: Point, bins: int = 50) -> Summary:
    """Binned-jackknife [value, error] of each quantity."""
    size, volume = point["L"], point["L"] ** point["dim"]
    raw = np.column_stack([np.sqrt(rows[:, 1]), rows[:, 1] ** 2, rows[:, 5] ** 2, rows])
    binned = raw[: len(raw) // bins * bins].reshape(bins, -1, raw.shape[1]).mean(1)

    def derive(means: np.ndarray) -> dict[str, np.ndarray]:
        abs_m, m4, action2, m, m2, phi2, phi4, g10, action, g_pmin, *spectra = means.T
        found = {
            "phi2": phi2,
            "phi4": phi4,
            "G10": g10,
            "action_density": action,
            "G_pmin": g_pmin,
            "specific_heat": volume * (action2 - action**2),
        }
        if np.ptp(rows[:, 0]) > 1e-5:  # the magnetization is not held fixed
            xi = np.sqrt(volume * m2 / g_pmin - 1) / (2 * np.sin(np.pi / size))
            found |= {
                "m": m,
                "abs_m": abs_m,
                "chi": volume * m2,
                "U4": 1 - m4 / (3 * m2**2),
                "xi_over_L": xi / size,
            }
        return found | dict(
            zip(
                (f"{kind}_{j}" for kind in "GE" for j in range(len(spectra) // 2)),
                spectra,
                strict=True,
            )
        )

    leave_one_out = derive((binned.sum(0) - binned) / (bins - 1))
    return {
        name: [float(f"{value:.7g}"), float(f"{leave_one_out[name].std() * np.sqrt(bins - 1):.2g}")]
        for name, value in derive(binned.mean(0)).items()
    }


def describe(path: str, point: Point) -> Point:
    """A row of vector.json."""
    if path.endswith(".json"):
        with open(path) as file:
            return json.load(file)
    if path == "-" or path.endswith(".f64"):
        with open(0 if path == "-" else path, "rb") as file:
            rows = np.frombuffer(file.read()).reshape(-1, 7)
    else:
        rows = measure(blocks(path, point), point)
    return point | {"rows": len(rows), "observables": summarize(rows, point)}


if __name__ == "__main__":
    point = dict(zip(POINT, [*map(int, sys.argv[1:4]), *map(float, sys.argv[4:7])], strict=True))
    got = describe(sys.argv[7], point)
    if len(sys.argv) == 8:
        print(json.dumps(got))
    else:
        for name, (want, error) in describe(sys.argv[8], point)["observables"].items():
            if name in got["observables"]:
                value, own = got["observables"][name]
                difference, both = value - want, np.hypot(own, error)
                print(
                    f"{name:15} {want:12.6g} {100 * difference / want:+8.3f}% "
                    f"+- {100 * both / abs(want):.3f}% {difference / both:+6.1f} sigma"
                )
