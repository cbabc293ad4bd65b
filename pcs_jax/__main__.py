from pcs_jax.cli import main

main()
