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
        """Mix a description of what the function does into the checksum.

        The checksum of its file alone would miss a change in a closure or in an imported module.
        """
        return dataclasses.replace(self, checksum=_checksum((self.checksum + behaviour).encode()))


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def program_text(function: Callable[..., Any], *arguments: Any) -> str:
    """Return the program that JAX makes of a function, with the constants that it captures."""
    import jax  # not at the top: the settings are checked with this module, before JAX loads
    import numpy as np

    traced = jax.make_jaxpr(function)(*arguments)
    numbers = [constant for constant in traced.consts if constant.dtype.kind in "biuf"]
    program = re.sub(r" at 0x\w+", "", str(traced.jaxpr))
    return program + "".join(np.asarray(constant).tobytes().hex() for constant in numbers)


def name_of(function: Any) -> str:
    """Return a name for a function, a class or a `functools.partial` that was given in Python."""
    inner = getattr(function, "func", function)
    return getattr(inner, "__name__", type(inner).__name__)


def _place_in_user_code(error: BaseException) -> str:
    """Return " at line 3 of mine.py" for the last frame that is neither ours nor a library's."""
    not_the_users = ("site-packages", "<frozen", str(Path(__file__).parent), contextlib.__file__)
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if not any(part in frame.filename for part in not_the_users):
            return f" at line {frame.lineno} of {Path(frame.filename).name}"
    return ""


@contextlib.contextmanager
def blame_user_code(what: str, fix: str) -> Iterator[None]:
    """Turn whatever a user's code raises into a `UserError` of one line: "what (cause); fix"."""
    try:
        yield
    except UserError:
        raise
    except (Exception, SystemExit) as error:
        first_line = str(error).strip().partition("\n")[0]
        cause = f"{type(error).__name__}{_place_in_user_code(error)}: {first_line}"
        raise UserError(f"{what} ({cause}); {fix}") from error


def _kind_of(value: Any) -> str:
    if value is None:
        return "None, as if a `return` were missing"
    return "one array" if hasattr(value, "shape") else f"a {type(value).__name__}"


def require_array(value: Any, role: str, shape: tuple[int, ...] | None = None) -> None:
    """Raise a `TypeError` unless a user's function has returned an array.

    Use it within `blame_user_code`, which names the function.

    Args:
        value: the result.
        role: what the message calls it, such as "the field".
        shape: the shape that it must have, if that is to be checked.
    """
    if not (hasattr(value, "dtype") and hasattr(value, "shape")):
        raise TypeError(f"in place of {role} it returned {_kind_of(value)}")
    if shape is not None and value.shape != shape:
        raise TypeError(f"it returned {role} with the shape {value.shape}, not {shape}")


def require_pair(result: Any, role: str) -> tuple[Any, Any]:
    """Return the two results of a user's function, or raise as `require_array` does."""
    if not (isinstance(result, tuple | list) and len(result) == 2):
        raise TypeError(f"in place of the pair {role} it returned {_kind_of(result)}")
    first, second = result
    return first, second


@functools.cache
def _run_file(path: Path, text: bytes) -> types.ModuleType:
    """Run the very bytes that are checksummed. Like a script, they may import their neighbours."""
    module = types.ModuleType(f"phi4rg_user_{_checksum(text)}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    sys.path.append(str(path.parent))
    try:
        exec(compile(text, path, "exec"), module.__dict__)
    finally:
        sys.path.remove(str(path.parent))
    return module


def _import_source(source: str) -> tuple[types.ModuleType, bytes]:
    """Return the module that a file name or a dotted name stands for, and its text."""
    if source.endswith(".py"):
        path = Path(source).expanduser()
        text = path.read_bytes()
        return _run_file(path.resolve(), text), text
    module = importlib.import_module(source)
    file = getattr(module, "__file__", None)
    return module, Path(file).read_bytes() if file else b""


def load_code(key: str, value: Any) -> Code:
    """Return the function that the setting `key` holds, or names as SOURCE:NAME."""
    if callable(value):
        return Code(value, name_of(value), "")
    parts = SOURCE_AND_NAME.fullmatch(value)
    if not parts:
        raise UserError(f"{key}={value} is not SOURCE:NAME; give one such as mine.py:{key}")
    source, name = parts.groups()
    path = Path(source).expanduser()
    if source.endswith(".py") and not path.is_file():
        raise UserError(f"{key}={value} names no file: {path} does not exist; correct the path")
    with blame_user_code(
        f"{key}={value} cannot be imported", "mend it, or give a module or a .py file"
    ):
        module, text = _import_source(source)
    function = getattr(module, name, None)
    if not callable(function):
        defined = [
            entry_name
            for entry_name, entry in vars(module).items()
            if getattr(entry, "__module__", None) == module.__name__
        ]
        fix = f"use one of {', '.join(defined)}" if defined else "define it there"
        raise UserError(f"{key}={value}: {source} has no function {name}; {fix}")
    return Code(function, value, _checksum(text))
