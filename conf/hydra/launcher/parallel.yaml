# The jobs of a sweep side by side on this machine. Needs phi4rg[joblib].
defaults:
  - joblib

n_jobs: 2
