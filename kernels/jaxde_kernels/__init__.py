"""Tuned array primitives that import only JAX. They serve jaxde, and are not a public interface."""
