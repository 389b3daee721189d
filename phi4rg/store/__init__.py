"""Everything that touches a file. docs/formats.md describes what is written.

The modules of this package handle phi4rg's own formats:

    files.py       paths and atomic writes, on which the others build
    documents.py   JSON with a format version
    arrays.py      Zarr arrays with one row for each configuration
    levels.py      the fields and the measurements of one lattice size
    folder.py      the state and the summary of a run
    progress.py    which configurations of an unfinished run can be used
    job_lists.py   the jobs that a multirun was asked for
    locks.py       keeping a second process out of a run's folder
    ensembles.py   `open_ensemble`, the one way to read stored fields
    damaged_fields.py
                   what every field that is read is checked for
    stretches.py   finding consecutive rows
    dimension.py   checking a file's dimension against the one asked for
    kernels.py, ladders.py, models.py, cards.py
                   what is tuned before a run
    exports.py, figures.py
                   what is written for other programs and for people

All reading of other codes' files is in `foreign/`.
"""
