"""Ways to simulate a sampler, behind one protocol."""
