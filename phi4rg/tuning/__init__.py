"""Everything that is measured before a run. It ends in a frozen `Plan`.

Start at `planning.py`, which asks the other modules in turn:

    the critical point and the ladder    scan, matching
    the model                            training, train_steps, calibration, response
    both, built once and then kept       cached
    step sizes, thinning and sweeps      chain_pilot, level_pilot, step_size, autocorrelation
"""
