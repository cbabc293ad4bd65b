"""Finding each variable's strong links among very many responses, with FAISS."""
