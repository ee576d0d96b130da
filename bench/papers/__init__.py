"""Whether the named methods agree with their papers and their authors' programs."""
