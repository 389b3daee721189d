"""Reading MATLAB's .mat files of versions 5 to 7, through a temporary .npz file."""

import contextlib
import subprocess
import sys
import tempfile
from pathlib import Path

from phi4rg.store.foreign.catalog import fields_among
from phi4rg.store.foreign.raw import RawArray, first_bytes
from phi4rg.store.foreign.readers.numpy_files import arrays_in_npz

_CONVERTER_SCRIPT = Path(__file__).with_name("mat_to_npz.py")
# The header of 128 bytes ends with the version 0x0100 and the letters "MI", in either byte order.
_SIGNATURE_POSITION = slice(124, 128)
_SIGNATURES = (b"\x00\x01IM", b"\x01\x00MI")


def open_mat(path: Path, key: str | None, open_files: contextlib.ExitStack) -> RawArray | None:
    """Open the fields in a .mat file, with the couplings beside them or in a struct."""
    if first_bytes(path)[_SIGNATURE_POSITION] not in _SIGNATURES:
        return None
    scratch_folder = open_files.enter_context(tempfile.TemporaryDirectory())
    npz_path = Path(scratch_folder) / "arrays.npz"
    _convert_to_npz(path, npz_path)
    arrays = arrays_in_npz(npz_path, open_files, path_in_messages=path)
    return fields_among(path, arrays, key)


def _convert_to_npz(source: Path, target: Path) -> None:
    """Run SciPy's reader in a process of its own, since a damaged file can crash it."""
    command = [sys.executable, "-P", str(_CONVERTER_SCRIPT), str(source.resolve()), str(target)]
    process = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if process.returncode != 0:
        last_line = process.stderr.strip().rpartition("\n")[2]
        raise ValueError(last_line or "SciPy's reader crashed on it")
