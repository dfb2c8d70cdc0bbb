"""popfit loglik"""

import popfit
from popfit.cli.common import Common, Spec, StoredValues, with_common

EXAMPLE = "popfit loglik spec.yaml --set parameters.r=0.3"


@with_common
def command(common: Common, spec: Spec, earlier: StoredValues = None) -> None:
    """Compute the likelihood at the spec's values, with its Monte Carlo error."""
    common.finish(popfit.loglik(spec, earlier=earlier, **common.options()))
