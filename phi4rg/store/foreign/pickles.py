"""Files that only running their code would open."""

import contextlib
import re
import shlex
from pathlib import Path

from phi4rg.errors import UserError
from phi4rg.store.foreign.raw import head_of

# A zip whose first member is a pickle, or PyTorch's older magic number.
_TORCH = re.compile(rb"PK\x03\x04.{26}[^\x00]*?data\.pkl|\x80\x02\x8a\x0al\xfc\x9cF", re.DOTALL)
_PICKLE = re.compile(
    rb"\x80[\x04\x05]\x95.{5}\x00{3}|\x80[\x02\x03](c(numpy|torch)|[]}]q\x00)", re.DOTALL
)
_FROM_TORCH = (
    "import numpy, sys, torch; x = torch.load(sys.argv[1], map_location='cpu', weights_only=True); "
    "x = x if isinstance(x, dict) else {'phi': x}; "
    "numpy.savez(sys.argv[2], **{k: v.detach() if torch.is_tensor(v) else v for k, v in x.items()})"
)


def refuse_pickle(path: Path, key: str | None, files: contextlib.ExitStack) -> None:
    """Say how to convert a PyTorch file or a pickle."""
    head = head_of(path, 512)
    if _TORCH.match(head):
        names = shlex.join([str(path), str(path.with_suffix(".npz"))])
        raise UserError(
            f"{path} is a PyTorch file, which is a pickle and so is not opened; convert it with\n"
            f'python -c "{_FROM_TORCH}" {names}'
        )
    if _PICKLE.match(head):
        raise UserError(
            f"{path} is a pickle, which could run any code and so is not opened; if you trust it, "
            "load it yourself and write the fields with numpy.save"
        )
