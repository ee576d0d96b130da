"""One quasi-Newton descent, on slopes from finite differences or from gradients."""
