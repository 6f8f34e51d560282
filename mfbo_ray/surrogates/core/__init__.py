"""The Gaussian process engine: kernels, fitting, conditioning and pathwise draws."""
