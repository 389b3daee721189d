kappa: 0.3
lam: 1.0
hop2: 0.0
lam6: 0.0
h: 0.1
components: 3
potential: null
measure: null
mass2: null
quartic: null
half: null
units: lattice
stage: sample
dim: 2
L: 4
T: 6
'n': 6
seed: 0
sampler: wolff
input: null
input_key: null
input_layout: auto
input_header: 0
kernel: auto
model: auto
upscaler: null
out: run
store: last
hmc:
  steps: 8
  dt: auto
  acceptance: 0.8
  domain: auto
  integrator: leapfrog
sample:
  thin: auto
  burn_in: auto
  chain_length: auto
cascade:
  root_L: auto
  root_sampler: auto
  sweeps: auto
  tolerance: 0.0002
  n_at: null
  cluster_sweeps: 0
  cluster_n: 256
matching:
  'n': 4000
  running: auto
critical:
  value: null
  error: null
  minutes: auto
coarse:
  kappa: auto
  input: null
tune:
  radius: auto
  eta: auto
  float_eta: false
  locality: 1000.0
  holdout: 0.2
train:
  joint: auto
  steps: 6000
  calibration: auto
  batch: auto
  learning_rate: 0.01
  holdout: 0.1
  augment: true
  order: auto
  taps: auto
  width: auto
  depth: 2
  bins: 4
  roots: 4096
accuracy:
  'n': auto
  L: auto
  sweeps: auto
analyze:
  against: null
export:
  format: npz
devices: auto
fast: true
block_sites: 1024
deterministic: false
hosts:
  count: auto
  index: auto
  coordinator: auto
cache: auto
report: short
plots: false
progress: false
