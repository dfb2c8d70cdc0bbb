"""Maximum likelihood of a process that is seen without error."""

from popfit.methods.exact.maximum_likelihood import MaximumLikelihood


class TransitionMethod(MaximumLikelihood):
    """Exact maximum likelihood for `step` models whose states are seen without error after every step."""

    name = "transition"
    likelihood_sentence = (
        "The states were observed without error, so the likelihood was the product of the transition densities."
    )
