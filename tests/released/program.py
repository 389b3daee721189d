"""A user's program for the first release. It must run unchanged on every later one.

usage: python program.py FOLDER, where FOLDER holds that release's run, kernel and model
"""

import pickle
import sys
from pathlib import Path

import jax
import numpy as np
from flax import nnx
from numpy.testing import assert_allclose

import phi4rg

stored, key = Path(sys.argv[1]), jax.random.key(0)
phi4rg.set_up_backend(cpu_devices=2, cache="auto")

theory = phi4rg.Theory(kappa=0.340301, lam=1.0)
kappa, lam = theory
assert theory == (kappa, lam) == phi4rg.Theory() == pickle.loads(pickle.dumps(theory))
assert theory._replace(lam=2)._asdict() == {"kappa": kappa, "lam": 2}
assert repr(theory) == "Theory(kappa=0.340301, lam=1.0)"
assert jax.tree.leaves(theory) == [kappa, lam]
level = phi4rg.Level(theory, dt=0.17, sweeps=4)
own_theory, dt, sweeps = level
assert (own_theory, dt, sweeps) == (theory, 0.17, 4)
mass2, quartic, scale = phi4rg.to_mass(theory, dim=2, half=True)
assert_allclose(phi4rg.from_mass(mass2, quartic, dim=2, half=True)[0], theory)

run = phi4rg.load(stored / "run")
assert isinstance(run, phi4rg.Run)
assert (run.dim, run.lam, run.levels[8]["kappa"]) == (2, lam, kappa)
assert "Verdict: no warnings from" in phi4rg.report(run.summary)
fields = phi4rg.open_ensemble(stored / "run", key=None, dim=2, size=8)[:]
assert_allclose(run.fields(8), fields)
measured = jax.jit(phi4rg.measure_batch)(fields, theory)
for name in measured.keys() & run.measurements(8).keys():
    assert_allclose(measured[name], run.measurements(8)[name], rtol=1e-4, atol=1e-5)
phi, keys = fields[0], jax.random.split(key, len(fields))
density = jax.jit(phi4rg.measure)(phi, theory)["action_density"]
assert_allclose(phi4rg.action(phi, theory), 64 * density, rtol=1e-4)
assert_allclose(phi4rg.force(phi, theory), -jax.grad(phi4rg.action)(phi, theory), atol=1e-5)
by_coupling = jax.grad(phi4rg.action, 1)(phi, theory)
assert_allclose(by_coupling.kappa, -4 * 64 * measured["G10"][0], rtol=1e-4)

dynamics = phi4rg.Dynamics(steps=4, integrator="leapfrog")
for factory in (phi4rg.hmc, phi4rg.ddhmc, phi4rg.wolff):
    step = jax.jit(factory(theory, 0.05, dynamics))
    _, (acceptance, weight, divergences) = step(key, phi4rg.ordered_start(key, (8, 8), theory))
    assert 0.5 < acceptance <= weight + 1e-6
    assert divergences == 0
assert_allclose(phi4rg.adapt_step_size(lambda dt: 1 - dt, 0.1, target=0.8), 0.2, rtol=0.02)

kernel = phi4rg.load_kernel(stored / "kernel.json")
assert isinstance(kernel, phi4rg.Kernel)
assert_allclose(kernel.coefficients, phi4rg.paper_kernel().coefficients)
psi = phi4rg.smooth(kernel, phi)
assert_allclose(phi4rg.invert(kernel, psi), phi, atol=1e-5)
assert_allclose(phi4rg.decimate(psi, dim=2), phi4rg.block(kernel, phi))
low, high = phi4rg.spectrum_range(kernel)
assert low < phi4rg.spectrum(kernel, 8)[0, 0] < high
phi4rg.save_kernel("kernel.json", kernel)

model = phi4rg.load_model(stored / "model")
own_kernel, flow = model
phi4rg.save_model("model", phi4rg.Model(own_kernel, flow), lam=lam, note="a copy")
fine, log_q = jax.jit(phi4rg.upscale)(key, phi4rg.load_model("model"), phi)
assert_allclose(jax.jit(phi4rg.downscale)(model, fine)[0], phi, atol=1e-3)
fine, log_q = jax.jit(phi4rg.upscale_batch)(keys, model, fields)
assert_allclose(jax.jit(phi4rg.downscale_batch)(model, fine)[1], log_q, rtol=1e-3)
log_w = phi4rg.log_weight(fine, fields, log_q, fine_theory=theory, coarse_theory=theory)
assert phi4rg.weight_quality(log_w, sites=256)["std"] > 0
for name in ("joint-2d", "joint-3d", "paper-2d"):
    assert isinstance(phi4rg.load_model(name).flow, phi4rg.ConditionalFlow)

shape = phi4rg.Architecture(order=("01", "10", "11"), taps=4, width=2, depth=1, bins=2)
fresh = phi4rg.Model(phi4rg.point_kernel(2, 1, 0.25), phi4rg.ConditionalFlow(shape, nnx.Rngs(0)))
recipe = phi4rg.Recipe(steps=10, learning_rate=0.01, joint=False, augment=False, normalize=False)
train = jax.jit(lambda state: phi4rg.train_step(keys, state, fields, theory, recipe))
state, first_loss = train(phi4rg.start_training(fresh, recipe))
assert train(train(state)[0])[1] < first_loss

sampler = phi4rg.Sampler(name="ddhmc", dynamics=dynamics, domain=2)
roots = phi4rg.sample(key, theory, size=8, n=200, dim=2, sampler=phi4rg.Sampler("wolff"))
double = jax.jit(lambda x: phi4rg.run_cascade(key, x, model, theory, [level], sampler=sampler))
((large, record),) = double(roots)
own_sweeps = lambda *arguments: sampler(*arguments)  # noqa: E731
risen, _ = jax.eval_shape(lambda: phi4rg.rise(keys, fields, model, theory, level, own_sweeps))
assert (large.shape, risen.shape) == ((200, 16, 16), (6, 16, 16))
fit = phi4rg.fit_kernel(np.asarray(large), roots, fresh.kernel, eta=phi4rg.ISING[2].eta)
assert_allclose(fit.kernel.total, 2**0.125, rtol=1e-5)

values = phi4rg.observables(record, size=16, dim=2, ensemble="mine")
assert phi4rg.estimate(values["U4"]) == phi4rg.estimates(record, size=16, dim=2)["U4"]
assert phi4rg.with_error({"value": 0.61069, "error": 0.00123}) == "0.6107(12)"
assert phi4rg.compare(record, record, size=16, dim=2)["phi2"]["pull"] == 0
assert_allclose(phi4rg.gamma_over_nu({8: 1.0, 16: 4.0}), 2)
assert phi4rg.plots.tower({8: fields[:1]}).axes

ladder = phi4rg.shipped_ladder(lam=lam, dim=2)
rebuilt = phi4rg.Ladder(
    2, lam, kappa, ladder.bend, ladder.covariance, ladder.reach, ladder.measured
)
assert rebuilt.rungs(0.338, most=1) == ladder.rungs(0.338, most=1)
assert phi4rg.find_ladder(key, lam=lam, dim=2, n=100, anchor=kappa).lam == lam

analysis = phi4rg.run_stage("analyze", input=stored / "run", out="analysis", plots=False)
assert analysis.summary["warnings"] == []
try:
    phi4rg.run_stage("cascade", experiment="smoke", cascade={"sweeps": -1})
except phi4rg.UserError as error:
    print(f"refused: {error}")
