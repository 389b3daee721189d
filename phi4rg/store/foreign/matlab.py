"""MATLAB's .mat, versions 5 to 7."""

import contextlib
import subprocess
import sys
import tempfile
from pathlib import Path

from phi4rg.store.foreign.catalog import fields_among
from phi4rg.store.foreign.numpy_files import arrays_in_zip
from phi4rg.store.foreign.raw import RawArray, head_of

_CONVERTER = Path(__file__).with_name("mat_to_npz.py")


def open_mat(path: Path, key: str | None, files: contextlib.ExitStack) -> RawArray | None:
    """The fields in a .mat file, with the couplings beside them or in a struct."""
    if head_of(path)[124:128] not in (b"\x00\x01IM", b"\x01\x00MI"):
        return None
    copy = Path(files.enter_context(tempfile.TemporaryDirectory())) / "arrays.npz"
    # SciPy's reader can crash the interpreter on a damaged file, so it gets a process of its own.
    command = [sys.executable, "-P", str(_CONVERTER), str(path.resolve()), str(copy)]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise ValueError(done.stderr.strip().rpartition("\n")[2] or "SciPy's reader crashed on it")
    return fields_among(path, arrays_in_zip(copy, path, files), key)
