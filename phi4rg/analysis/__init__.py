"""From measurements to estimates, comparisons, self-checks, tables and figures.

The input is always *columns*: for each measurement, an array with one value for each field of an
ensemble. An *observable* is a mean of a column or a function of such means, held as a
`pyerrors.Obs`. An *estimate* is its value and error as plain numbers, ready for summary.json.

    means, estimates         errors with autocorrelation, and the observables of an ensemble
    correlators, masses      the two-point function, and the fit of its mass
    compare                  two ensembles side by side
    systematics              the systematic errors of a cascade
    model_errors             the part of them that its model's accuracy gives
    scaling                  gamma/nu from the levels of a cascade
    reweighting, curves      observables between the simulated values of a coupling
    critical, sweeps         the critical point and its exponents, from a sweep
    checks                   the verdict of a run on itself
    summaries                the entries of summary.json
    numbers, tables          estimates and tables as text
    verdict_text, reports    the verdict as text, and the report that a run prints
    pages, plots             a summary as HTML, and figures
"""

import lazy_loader

__getattr__, _, _ = lazy_loader.attach(__name__, ["plots"])
