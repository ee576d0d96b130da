"""The default on kinds of problem other than the usual benchmarks, each beside the peer that suits it."""
