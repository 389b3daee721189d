"""Refusing pickles, PyTorch's files among them, because opening one can run any code."""

import re
import shlex
from pathlib import Path

from phi4rg.errors import UserError
from phi4rg.store.foreign.raw import first_bytes

_SIGNATURE_BYTES = 512  # enough for a zip's first header, with the name of its member
_PYTORCH_SIGNATURE = re.compile(
    rb"PK\x03\x04.{26}[^\x00]*?data\.pkl"  # a zip whose first member is a pickle
    rb"|\x80\x02\x8a\x0al\xfc\x9cF",  # the magic number of PyTorch's older format
    re.DOTALL,
)
# A pickle's own signature is two bytes, with which raw values could begin too. So these patterns
# go on to what follows it.
_PICKLE_SIGNATURE = re.compile(
    rb"\x80[\x04\x05]\x95.{5}\x00{3}"  # protocol 4 or 5, and the length of a frame
    rb"|\x80[\x02\x03](c(numpy|torch)|[]}]q\x00)",  # protocol 2 or 3, and an array, list or dict
    re.DOTALL,
)
# A program for `python -c`, which the message offers to the user.
_PYTORCH_TO_NPZ = (
    "import numpy, sys, torch; x = torch.load(sys.argv[1], map_location='cpu', weights_only=True); "
    "x = x if isinstance(x, dict) else {'phi': x}; "
    "numpy.savez(sys.argv[2], **{k: v.detach() if torch.is_tensor(v) else v for k, v in x.items()})"
)


def refuse_pickle(path: Path) -> None:
    """If the file is a pickle, raise a `UserError` that says how to convert it."""
    head = first_bytes(path, _SIGNATURE_BYTES)
    if _PYTORCH_SIGNATURE.match(head):
        arguments = shlex.join([str(path), str(path.with_suffix(".npz"))])
        raise UserError(
            f"{path} is a PyTorch file, which is a pickle and so is not opened; convert it with\n"
            f'python -c "{_PYTORCH_TO_NPZ}" {arguments}'
        )
    if _PICKLE_SIGNATURE.match(head):
        raise UserError(
            f"{path} is a pickle, which could run any code and so is not opened; if you trust it, "
            "load it yourself and write the fields with numpy.save"
        )
