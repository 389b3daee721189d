"""Everything that touches a file. docs/formats.md describes what is written.

The modules of this package handle phi4rg's own formats:

    files.py       paths and atomic writes, on which the others build
    documents.py   JSON with a format version
    arrays.py      Zarr arrays with one row for each configuration
    levels.py      the fields and the measurements of one lattice size
    folder.py      the state and the summary of a run
    locks.py       keeping a second process out of a run's folder
    ensembles.py   `open_ensemble`, the one way to read stored fields
    dimension.py   checking a file's dimension against the one asked for
    kernels.py, ladders.py, models.py, cards.py, pilots.py
                   what is tuned before a run
    exports.py, figures.py
                   what is written for other programs and for people

All reading of other codes' files is in `foreign/`.
"""
