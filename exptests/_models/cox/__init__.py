"""The Cox model, with its partial and marginal likelihoods."""
