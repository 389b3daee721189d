"""Everything that is measured before a run. It ends in a frozen `Plan`.

Start at `planning.py`, which asks the other modules in turn:

    exact runs on small lattices         scan
    a running ladder's lattices          critical_lattices
    a fixed ladder                       fixed_ladder, matching
    the best critical point              critical_point, refinement
    the model                            training, train_steps
    its comparison with exact fields     trials
    its calibration                      calibration, steering, response
    its accuracy                         accuracy
    those, built once and then kept      cached_ladder, cached_model, cached_accuracy, cache_entries
    the model of each doubling           doublings
    what is wrong before a training      forewarnings
    step sizes, thinning and sweeps      chain_pilot, level_pilot, step_size, autocorrelation
"""
