"""Everything that is measured before a run. It ends in a frozen `Plan`.

Start at `planning.py`, which asks the other modules in turn:

    the critical point and the ladder    scan, matching
    the model                            training, train_steps
    its comparison with exact fields     trials
    its calibration                      calibration, steering, response
    its accuracy                         accuracy
    those, built once and then kept      cached, cached_accuracy
    what is wrong before a training      forewarnings
    step sizes, thinning and sweeps      chain_pilot, level_pilot, step_size, autocorrelation
"""
