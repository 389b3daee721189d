"""A user's own functions, named as SOURCE:NAME or handed over in Python.

Only a setting ever leads here. A run, a model or a data file records names and checksums, and
opening one imports nothing.
"""

import contextlib
import dataclasses
import functools
import hashlib
import importlib
import re
import sys
import traceback
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from phi4rg.errors import UserError

SOURCE_AND_NAME = re.compile(r"(.+):([^\W\d]\w*)")


@dataclasses.dataclass(frozen=True)
class Code:
    """A function, what the user called it, and a checksum that tells it from other code."""

    function: Callable[..., Any]
    name: str
    checksum: str

    def with_checksum_of(self, behaviour: str) -> "Code":
        """The same, also told apart by what it does: a closure or an import is not in its file."""
        return dataclasses.replace(self, checksum=_checksum((self.checksum + behaviour).encode()))


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def program_text(function: Callable[..., Any], *arguments: Any) -> str:
    """What JAX makes of a function, with the constants that it has captured."""
    import jax  # not before: the settings are checked with this module
    import numpy as np

    traced = jax.make_jaxpr(function)(*arguments)
    constants = [np.asarray(x).tobytes().hex() for x in traced.consts if x.dtype.kind in "biuf"]
    return re.sub(r" at 0x\w+", "", str(traced.jaxpr)) + "".join(constants)


def name_of(function: Any) -> str:
    """What to call a function that was handed over in Python."""
    inner = getattr(function, "func", function)
    return getattr(inner, "__name__", type(inner).__name__)


@contextlib.contextmanager
def blame_user_code(what: str, fix: str) -> Iterator[None]:
    """Report whatever a user's code raises in one line, with the place in that code."""
    try:
        yield
    except UserError:
        raise
    except (Exception, SystemExit) as error:
        ours = ("site-packages", "<frozen", str(Path(__file__).parent), contextlib.__file__)
        frames = traceback.extract_tb(error.__traceback__)
        theirs = [f for f in frames if not any(part in f.filename for part in ours)]
        place = "".join(f" at line {f.lineno} of {Path(f.filename).name}" for f in theirs[-1:])
        cause = f"{type(error).__name__}{place}: {str(error).strip().partition(chr(10))[0]}"
        raise UserError(f"{what} ({cause}); {fix}") from error


@functools.cache
def _run_file(path: Path, text: bytes) -> types.ModuleType:
    """Run the very bytes that are checksummed; like a script, they may import their neighbours."""
    module = types.ModuleType(f"phi4rg_user_{_checksum(text)}")
    module.__file__, sys.modules[module.__name__] = str(path), module
    sys.path.append(str(path.parent))
    try:
        exec(compile(text, path, "exec"), module.__dict__)
    finally:
        sys.path.remove(str(path.parent))
    return module


def load_code(key: str, value: Any) -> Code:
    """The function that the setting `key` names or holds."""
    if callable(value):
        return Code(value, name_of(value), "")
    if not (parts := SOURCE_AND_NAME.fullmatch(value)):
        raise UserError(f"{key}={value} is not SOURCE:NAME; give one such as mine.py:{key}")
    source, name = parts.groups()
    path = Path(source).expanduser()
    if source.endswith(".py") and not path.is_file():
        raise UserError(f"{key}={value} names no file: {path} does not exist; correct the path")
    with blame_user_code(
        f"{key}={value} cannot be imported", "mend it, or give a module or a .py file"
    ):
        if source.endswith(".py"):
            module = _run_file(path.resolve(), text := path.read_bytes())
        else:
            module = importlib.import_module(source)
            file = getattr(module, "__file__", None)
            text = Path(file).read_bytes() if file else b""
    if not callable(function := getattr(module, name, None)):
        own = [k for k, x in vars(module).items() if getattr(x, "__module__", 0) == module.__name__]
        fix = f"use one of {', '.join(own)}" if own else "define it there"
        raise UserError(f"{key}={value}: {source} has no function {name}; {fix}")
    return Code(function, value, _checksum(text))
