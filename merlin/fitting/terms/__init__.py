"""From models, likelihoods and rows to terms, and from those to the problem that is minimized."""
