"""Student-t random fields in JAX."""
