# docs/configuration.md explains every key and states its limits.
defaults:
  - _self_
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

stage: cascade
kappa: 0.340301
lam: 1.0
dim: 2
L: auto
n: auto
seed: 0
sampler: auto
input: null
input_key: null
kernel: auto
model: auto
out: null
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
  root_sampler: wolff
  sweeps: auto
  tolerance: 2.0e-4
  n_at: null
  cluster_sweeps: 0
  cluster_n: 256

matching:
  n: 4000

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

analyze:
  against: null

export:
  format: npz

devices: auto
block_sites: auto
hosts:
  count: auto
  index: auto
  coordinator: auto
cache: auto
plots: true
progress: true

hydra:
  # A run's folder is named after its settings, so that the same command resumes it.
  run:
    dir: .
  output_subdir: null
  job:
    name: phi4rg
    chdir: false
  help:
    template: |
      phi4rg: critical lattice phi^4 by renormalization-guided cascade upscaling

      usage: python -m phi4rg.run [-m] stage=STAGE [KEY=VALUE ...]

      stages
        cascade   sample small roots, then double them up to L (the default)
        sample    sample directly with hmc, ddhmc or wolff
        tune      fit the smoothing kernel
        train     train the flow that fills in the detail fields
        analyze   measure an ensemble, a run or a sweep, and compare it with another
        export    write fields as npz or HDF5

      main keys
        kappa, lam, dim    the theory (0.340301, 1.0, 2); kappa=critical finds kappa_cr
        L, n, seed         lattice size, number of configurations, seed
        sampler            hmc, ddhmc or wolff
        input              a run's folder, or a .npy, .npz or HDF5 file
        kernel, model      paper or a kernel file; a shipped model or the out of stage=train
        cascade.root_L     size of the roots
        cascade.sweeps     rethermalization sweeps a level: auto, or a number (0 = none)
        store              whose fields to keep: last, all, none or a list of sizes
        experiment         a preset: paper, smoke or critical3d
        out                the run's folder; the same command resumes it, a larger n extends it

      examples
        python -m phi4rg.run stage=cascade
        python -m phi4rg.run stage=cascade L=2048 n=4 out=runs/large
        python -m phi4rg.run stage=sample sampler=ddhmc L=32 kappa=0.32 n=2000 out=runs/a
        python -m phi4rg.run -m stage=cascade L=256 kappa=0.336,0.338,0.340301 out=runs/sweep
        python -m phi4rg.run stage=analyze input=runs/sweep

      `--cfg job` prints every key with its value; docs/configuration.md explains them.
