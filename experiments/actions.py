"""The actions that several experiments use."""

from typing import Any

import phi4rg

# The standard action at its critical point, by dimension. `critical.py` measures both kappas.
CRITICAL_KAPPA = {2: 0.340301, 3: 0.1875483}
CRITICAL_THEORY = {
    2: phi4rg.Theory(kappa=CRITICAL_KAPPA[2], lam=1.0),
    3: phi4rg.Theory(kappa=CRITICAL_KAPPA[3], lam=1.1),
}
# The `experiment=` setting that selects each of those. The one in two dimensions is the default.
CRITICAL_PRESET = {2: None, 3: "critical3d"}
# The hopping over two sites that cancels the p^4 term of the lattice Laplacian.
IMPROVED_HOP2 = -1 / 16

# The critical theories with several components, in three dimensions, by the name of their preset.
VECTOR_THEORY = {
    "xy": phi4rg.Action(0.2545752, 2.1, components=2),
    "heisenberg": phi4rg.Action(0.343119, 4.5, components=3),
    "chiral": phi4rg.from_mass(-4.811, 1.0, 3, half=True)[0].replace(components=4),
}
# The chiral action as vector.c takes it, on the lattice at which its accuracy and cost are quoted.
CHIRAL_POINT: dict[str, Any] = {
    "components": 4,
    "dim": 3,
    "L": 64,
    "kappa": 0.286966,
    "lam": 0.329399,
    "h": 0,
}
