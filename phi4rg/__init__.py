"""Critical lattice phi^4 by renormalization-guided cascade upscaling.

`__init__.pyi` lists the public names. Each is imported when it is first used, so `import phi4rg`
is instant and starts no backend.
"""

import lazy_loader

from phi4rg import moved

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
moved.serve_old_modules()
