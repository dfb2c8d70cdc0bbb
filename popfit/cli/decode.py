"""popfit decode"""

import popfit
from popfit.cli.common import Common, Spec, StoredFit, with_common

EXAMPLE = "popfit decode spec.yaml --from results/first"


@with_common
def command(common: Common, spec: Spec, earlier: StoredFit = None) -> None:
    """Give the predicted, filtered and smoothed states, and local and Viterbi decoding."""
    common.finish(popfit.decode(spec, earlier=earlier, **common.options()))
