"""From a user's settings to a checked request, which says what a run has to do.

`schema.py` declares every key. `resolve.resolve` turns their values into a frozen
`request.Request`, through a chain of steps that each take a request and return a new one:

    validation.py   the key exists, and its value is within its limits
    theories.py     the action that the couplings describe
    sampling.py     stage=sample and stage=cascade, whose levels `levels.py` chooses
    learning.py     stage=tune and stage=train
    analyzing.py    stage=analyze

The stages share `inputs.py` (files of fields), `models.py` (the kernel and the flow) and
`user_code.py` (a user's sampler and observables). Nothing here imports Hydra or the flow's network.
"""
