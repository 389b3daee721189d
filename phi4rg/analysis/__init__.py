"""From measurements to estimates, comparisons, self-checks, tables and figures."""

import lazy_loader

__getattr__, _, _ = lazy_loader.attach(__name__, ["plots"])
