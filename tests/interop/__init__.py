# ArviZ 1.3 imports NumPyro lazily. Its `from_numpyro` breaks if the first real import
# after that is of `numpyro.infer`.
import numpyro  # noqa: F401
