"""Generated programs, on which the rewrites are held against JAX itself."""
