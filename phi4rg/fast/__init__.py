"""Every compiler trick. Each function in `STAND_INS` replaces one plain function.

A stand-in has the arguments, the random numbers and, up to rounding, the results of its plain
function, so nothing here has to be read to understand the physics. `switch.py` makes the choice,
and `tests/test_fast_paths.py` compares every pair. docs/contributing.md explains the tricks.
"""

# "plain module:function" -> "module of this package:function"
STAND_INS = {
    "lattice.random_numbers:fold_in_each": "random_numbers:fold_in_each",
    "lattice.random_numbers:to_normal": "random_numbers:to_normal",
    "lattice.random_numbers:box_muller": "random_numbers:box_muller",
    "lattice.potentials:evaluate_potential": "potential:evaluate_potential",
    "lattice.theory:polynomial_slope": "dynamics:polynomial_slope",
    "lattice.densities:site_means": "measure:site_means",
    "lattice.measure:g_pmin": "measure:g_pmin",
    "lattice.measure:scalar_fields": "measure:scalar_fields",
    "lattice.slices:time_slices_on_device": "measure:time_slices_on_device",
    "lattice.vector_observables:plane_sums": "measure:plane_sums",
    "lattice.vector_observables:plane_products": "measure:plane_products",
    "lattice.spectra:octave_spectrum": "spectra:octave_spectrum",
    "lattice.spectra:both_spectra": "spectra:both_spectra",
    "samplers.integrators:integrate": "dynamics:integrate",
    "samplers.ddhmc:ddhmc_sweeps": "ddhmc:ddhmc_sweeps",
    "samplers.cluster:draw_bonds": "cluster:draw_bonds",
    "samplers.cluster:label_clusters": "components:label_clusters",
    "samplers.cluster:flip_clusters": "cluster:flip_clusters",
    "samplers.cluster:swap_clusters": "geometric_clusters:swap_clusters",
    "samplers.translations:translate": "geometric_clusters:translate",
    "samplers.translations:reflect": "geometric_clusters:reflect",
    "rg.kernel:invert_batch": "kernel:invert_batch",
    "flow.conditional:draw_latent": "latent:draw_latent",
    "flow.conditional:log_prior_of": "latent:log_prior_of",
    "flow.conditional:latent_to_psi": "flow:latent_to_psi",
    "flow.conditional:psi_to_latent": "flow:psi_to_latent",
    "flow.upscaler:draw_psi": "fused_flow:draw_psi",
    "engine.devices:compiler_options": "compiler:compiler_options",
}
