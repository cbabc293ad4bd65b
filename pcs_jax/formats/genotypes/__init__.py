"""Genotypes, and the kinship matrices that are made from them."""
