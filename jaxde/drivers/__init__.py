"""Taking runs forward: compiling, caching, placing on devices, and the loop above the stepped and fused drivers."""
