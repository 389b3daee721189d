"""Fields and observables in the formats that other codes read."""

import csv
import gzip
import io
import json
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from phi4rg.lattice.couplings import POTENTIAL, Couplings, action_formula
from phi4rg.store.files import FORMAT, replacing, write_text


def _scalars(shape: tuple[int, ...], couplings: Couplings) -> dict[str, Any]:
    scalars = {"lambda" if name == "lam" else name: value for name, value in couplings.items()}
    if POTENTIAL in scalars:
        scalars[POTENTIAL] = json.dumps(scalars[POTENTIAL])
    scalars |= {"L": shape[1], "T": shape[-1], "dim": len(shape) - 1}
    return scalars | {"action": action_formula(couplings), "format": FORMAT}


def write_npz(
    path: Path, pieces: Iterable[np.ndarray], shape: tuple[int, ...], couplings: Couplings
) -> None:
    """The layout of the paper's authors: `phi`, `kappa`, `lambda` and `L`. Written piecewise."""
    with replacing(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        with archive.open(zipfile.ZipInfo("phi.npy"), "w", force_zip64=True) as member:
            header = {"descr": "<f4", "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(member, header)
            for piece in pieces:
                member.write(piece.astype("<f4").tobytes())
        for name, value in _scalars(shape, couplings).items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as member:
                np.lib.format.write_array(member, np.array(value))


def write_hdf5(
    path: Path, pieces: Iterable[np.ndarray], shape: tuple[int, ...], couplings: Couplings
) -> None:
    """A dataset `phi` with checksums, and the couplings as attributes of the file."""
    import h5py

    chunk = (
        max(1, min(shape[0], 2**18 // int(np.prod(shape[1:])))),
        *(min(s, 512) for s in shape[1:]),
    )
    # Through a Python file, a full disk is an ordinary OSError.
    with replacing(path) as scratch, scratch.open("w+b") as stream, h5py.File(stream, "w") as file:
        file.attrs.update(_scalars(shape, couplings))
        fields = file.create_dataset(
            "phi", shape, "<f4", chunks=chunk, fletcher32=True, fillvalue=np.nan, track_times=False
        )
        start = 0
        for piece in pieces:
            fields[start : start + len(piece)] = piece
            start += len(piece)


def write_csv(path: Path, rows: list[dict[str, Any]]) -> None:
    """A table with a header; None is an empty cell."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list({k: None for row in rows for k in row}), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    write_text(path, text.getvalue())


def write_pyerrors(path: Path, observables: dict[str, Any]) -> None:
    """A json.gz for `pyerrors.input.json.load_json`: a list of `Obs`, each tagged with its name."""
    from pyerrors.input.json import create_json_string

    for name, observable in observables.items():
        observable.tag = name
    document = json.loads(create_json_string(list(observables.values()), {"format": FORMAT}))
    for private in ("who", "date", "host"):
        document.pop(private, None)
    with replacing(path) as scratch:
        scratch.write_bytes(gzip.compress(json.dumps(document).encode(), mtime=0))
