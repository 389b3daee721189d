"""The theory on a periodic hypercubic lattice. Functions take one field; `vmap` them over many."""
