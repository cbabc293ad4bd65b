from pcs_jax.cli import run

run()
